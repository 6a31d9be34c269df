//! Alarms, from a rule or an incident to the webhook.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{KeyInit, Mac};
use serde_json::{Value, json};

use crate::support::*;

#[test]
#[ignore = "needs tests/run"]
fn rules_and_incidents_reach_a_signed_webhook_without_sealed_values() {
    let (receiver, secret) = (Proxy::to(""), "webhook-0123456789abcdef");
    let mut refusals = 2;
    receiver.decide(move |_| {
        refusals -= 1;
        Fault::Answer(if refusals >= 0 { 500 } else { 204 })
    });
    let settings = format!(
        "alarms = {{ webhook = '{}/hook', secret = '{secret}' }}
        trails.TRAIL.alarms = [
            {{ name = 'violation', when.type = 'violation' }},
            {{ name = 'refusals', when.type = 'refused', threshold = 5, within = '1m' }},
        ]",
        receiver.url
    );
    let site = Site::local("mule").on_kafka(4).with(&settings).ready();
    // Events are a second apart, and every seventh has the same actor.
    let send = |kind: &str, numbers: &[usize]| {
        let typed = |&number: &usize| {
            let mut event = event(number);
            event["type"] = json!(kind);
            event
        };
        site.send(lines(numbers.iter().map(typed))).ok()
    };
    let delivered = || -> BTreeMap<_, Value> {
        let calls = receiver.seen().into_iter().skip(2);
        calls
            .map(|call| {
                (call.header("webhook-id").to_owned(), serde_json::from_slice(&call.body).unwrap())
            })
            .collect()
    };

    let (assemblers, _archiver) =
        (["assemble"; 2].map(|name| site.start(name)), site.start("archive"));
    send("violation", &[1000]);
    send("refused", &[0, 7, 14, 1, 8, 15, 22, 2, 72, 142, 212, 282]);
    site.await_accounted(13);
    eventually("the first alarm is accepted", || delivered().len() == 1);
    // The count outlives the replicas that began it.
    drop(assemblers);
    let _assemblers = ["assemble"; 2].map(|name| site.start(name));
    send("refused", &[21, 28]);
    site.kcat("canonical", SECRET);
    eventually("all three alarms are accepted", || delivered().len() >= 3);

    let alarms: BTreeMap<_, _> = delivered()
        .into_values()
        .map(|alarm| (alarm["rule"].as_str().unwrap().to_owned(), alarm))
        .collect();
    assert!(delivered().len() == 3 && alarms.keys().eq(["bad-mac", "refusals", "violation"]));
    assert_eq!(
        (&alarms["refusals"]["count"], &alarms["refusals"]["details"]["actor"]),
        (&json!(5), &json!("clerk-0"))
    );
    assert_eq!(alarms["violation"]["details"]["id"], site.query("--type violation")[0]["id"]);
    for call in receiver.seen() {
        let signed = format!("{}.{}.", call.header("webhook-id"), call.header("webhook-timestamp"));
        let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
            .unwrap()
            .chain_update(signed)
            .chain_update(&call.body);
        assert_eq!(
            call.header("webhook-signature"),
            format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()))
        );
    }
    assert!(
        ["alarms", "hits"].iter().all(|topic| !contains(&site.dump(topic, "%k %h %s"), SECRET))
    );
}
