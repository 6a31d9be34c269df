//! Made-up BankID logins, as Sweden Connect's identity provider would log them.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

const SERVICES: [&str; 4] = ["tax", "pensions", "library", "clinic"];
const LEVEL: &str = "http://id.elegnamnden.se/loa/1.0/loa3";

/// A seeded, endless run of events, seven to a successful login.
pub struct Logins {
    random: fastrand::Rng,
    people: u64,
    time: Timestamp,
    /// The time from the end of one login to the start of the next.
    pub pause: SignedDuration,
    /// The rest of the current login, its next event last.
    pending: Vec<(&'static str, Value)>,
}

/// The personal number of a made-up person. Its month is 00, so no real one has it.
pub fn personal_number(person: u64) -> String {
    format!("19{:02}00{:06}", 40 + person % 60, person / 60)
}

impl Logins {
    /// Logins by this many people, from `start` on.
    pub fn new(seed: u64, people: u64, start: Timestamp) -> Self {
        let (random, pause) = (fastrand::Rng::with_seed(seed), SignedDuration::ZERO);
        Self { random, people, time: start, pause, pending: Vec::new() }
    }

    fn login(&mut self) -> Vec<(&'static str, Value)> {
        let random = &mut self.random;
        let (person, service) =
            (random.u64(..self.people), SERVICES[random.usize(..SERVICES.len())]);
        let (number, name) = (personal_number(person), format!("Test Person {person}"));
        let (sp, address) =
            (format!("https://{service}.example/sp"), format!("192.0.2.{}", random.u8(..)));
        let [request, order, response, assertion, device] =
            [(); 5].map(|()| format!("{:016x}", random.u64(..)));
        let (request, now) = (format!("_{request}"), format!("{:.3}", self.time));
        let attributes = json!([
            {"name": "urn:oid:1.2.752.29.4.13", "value": number},
            {"name": "urn:oid:2.16.840.1.113730.3.1.241", "value": name},
        ]);
        let with = |mut data: Value, more: Value| {
            data.as_object_mut()
                .into_iter()
                .zip(more.as_object())
                .for_each(|(data, more)| data.extend(more.clone()));
            data
        };
        let saml = |more| with(json!({"sp-entity-id": sp, "authn-request-id": request}), more);
        let bankid = |more| with(saml(json!({"rp": service, "operation": "auth"})), more);
        let authn_request = json!({
            "id": request, "issuer": sp, "authn-context-class-refs": [LEVEL], "force-authn": true, "is-passive": false,
        });
        let mut events = vec![
            ("SAML2_REQUEST_RECEIVED", saml(json!({"authn-request": authn_request}))),
            ("SAML2_BEFORE_USER_AUTHN", saml(json!({}))),
            ("BANKID_RECEIVED_REQUEST", bankid(json!({}))),
            ("BANKID_INIT", bankid(json!({"order-ref": order}))),
        ];
        let user = json!({"personal-number": number, "name": name, "device": {"ip-address": address, "uhi": device}});
        let authentication = json!({
            "authn-instant": now, "subject-locality": address, "authn-context-class-ref": LEVEL,
            "user-attributes": attributes, "sign-message-displayed": false, "allowed-to-reuse": true,
        });
        let answer = json!({
            "saml-response": {
                "id": response, "in-response-to": request, "issued-at": now, "destination": format!("{sp}/acs"),
                "status": {"code": "urn:oasis:names:tc:SAML:2.0:status:Success"}, "is-signed": true,
            },
            "saml-assertion": {
                "id": assertion, "in-response-to": request, "is-signed": true, "is-encrypted": true, "issued-at": now,
                "issuer": "https://idp.example", "authn-instant": now, "subject-id": format!("s{person:015}"),
                "subject-locality": address, "authn-context-class-ref": LEVEL, "attributes": attributes,
            },
        });
        match random.u8(..40) {
            0 => events.push(("BANKID_CANCEL", bankid(json!({"order-ref": order})))),
            1 => events.push((
                "BANKID_ERROR",
                bankid(json!({"order-ref": order, "error-code": "expiredTransaction"})),
            )),
            _ => events.extend([
                ("BANKID_AUTH_COMPLETE", bankid(json!({"order-ref": order, "user": user}))),
                (
                    "SAML2_AFTER_USER_AUTHN",
                    saml(json!({"user-authentication-info": authentication})),
                ),
                ("SAML2_SUCCESS_RESPONSE", saml(answer)),
            ]),
        }
        events.reverse();
        events
    }
}

impl Iterator for Logins {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        if self.pending.is_empty() {
            self.time += self.pause;
            self.pending = self.login();
        }
        let (kind, data) = self.pending.pop()?;
        self.time += SignedDuration::from_micros(self.random.i64(1..400_000));
        Some(format!(
            r#"{{"timestamp":"{:.6}","principal":{},"type":"{kind}","data":{data}}}"#,
            self.time, data["sp-entity-id"]
        ))
    }
}
