//! Events that are sealed before they leave their sender.

use std::fs;
use std::time::Duration;

use sealtrail_intake::Sealer;
use sealtrail_producer::{Error, Event, Producer, ProducerBuilder, Sink, Spool};
use serde_json::{Value, json};

use crate::support::*;

fn sealing(site: Site, intake: &str) -> Site {
    site.with(&format!("trails.TRAIL.intake = '{intake}'")).ready()
}

fn key(site: &Site, number: u16) -> String {
    fs::read_to_string(site.path(&format!("keys/intake-{number}.pub"))).unwrap()
}

fn builder(site: &Site) -> ProducerBuilder {
    Producer::builder(site.brokers(), &site.trail)
}

fn numbered(number: usize) -> Event {
    Event::from_value(&event(number)).unwrap()
}

#[test]
#[ignore = "needs tests/run"]
fn no_value_reaches_the_brokers_disk_by_any_way_in() {
    let cluster = Cluster::start(&[]);
    let site =
        cluster.adopt(Site::locked("mule").on_kafka(2)).with("kafka.'compression.type' = 'none'");
    let site = sealing(site.with_writers(), "sealed-only");
    let (_services, ingest) = (site.services(), site.ingest());
    let producer = || builder(&site).intake_key(&key(&site, 1)).build().unwrap();
    producer().emit_confirmed(&numbered(0)).wait().unwrap();
    let spool = Spool::open(site.path("spool"), &[1; 32], 1 << 20, producer()).unwrap();
    spool.emit(&numbered(1)).unwrap();
    spool.flush().unwrap();
    site.send(format!("{}{{\"{SECRET}\n", events(2..3))).exits(1);
    assert_eq!(ingest.accepted(&[], events(3..5)), 2);
    site.assert_ledger([5, 1, 0, 0]);
    assert_eq!(
        site.query(&format!("--subject {SECRET}-person-3 --reveal --reason {SECRET}")).len(),
        1
    );
    assert_eq!(site.query("--kind rejected --reveal")[0]["secure"]["$"], format!("{{\"{SECRET}"));
    eventually("the search is archived", || {
        site.run("query --trail TRAIL-access --reveal --format source").out.contains(SECRET)
    });

    let is_on_disk = || {
        files(&cluster.path("kafka-0/data")).iter().any(|file| {
            file.extension().is_some_and(|it| it == "log")
                && contains(&fs::read(file).unwrap_or_default(), SECRET)
        })
    };
    assert!(!is_on_disk());
    assert_eq!(site.dump("raw", "%k%h"), b"");
    site.kcat("raw", events(5..6));
    site.await_accounted(7);
    assert!(is_on_disk());
    assert_eq!(site.query("--kind rejected --type not-sealed").len(), 1);
    site.run("replay --trail TRAIL").ok().says("0 replayed");
    let site = site.with("trails.TRAIL.intake = 'sealed'");
    site.run("replay --trail TRAIL").ok();
    site.assert_each_once(6);
}

#[test]
#[ignore = "needs tests/run"]
fn a_repeat_is_known_across_sealing_rotation_and_senders() {
    let site =
        sealing(Site::local("mule").on_kafka(5).with("trails.TRAIL.erasable = true"), "sealed");
    site.run("keys rotate").ok().says("intake-2.key");
    let (all, _services): (Vec<_>, _) = ((0..40).map(numbered).collect(), site.services());
    for builder in [
        builder(&site),
        builder(&site).intake_key(&key(&site, 1)),
        builder(&site).intake_key(&key(&site, 2)),
    ] {
        let producer = builder.build().unwrap();
        all.iter().for_each(|event| producer.emit(event).unwrap());
    }
    site.await_accounted(120);
    assert_eq!((site.verified(), site.revealed().len()), ([40, 0, 0, 80], 40));
}

#[test]
#[ignore = "needs tests/run"]
fn a_message_waits_for_a_key_that_is_not_there_and_a_damaged_one_is_rejected() {
    let site = sealing(Site::local("mule").on_kafka(1).watched(), "sealed");
    site.run("keys export --role assembler own").ok().says("intake-1.key");
    for role in ["archiver", "reader", "auditor"] {
        assert!(
            !site
                .run(&format!("keys export --role {role} {role}"))
                .ok()
                .says("intake-1.pub")
                .out
                .contains("intake-1.key")
        );
    }
    let assembler =
        site.spawn(site.command("assemble").env("SEALTRAIL_KEYS_DIR", site.path("own")));
    let _archiver = site.start("archive");
    let other = sealing(Site::local("mule"), "sealed");
    let seal = |key: String, trail: &str| {
        Sealer::new(key.parse().unwrap(), trail)
            .unwrap()
            .seal(0, |out| out.extend(events(0..1).bytes()))
            .unwrap()
    };
    let whole = seal(key(&site, 1), &site.trail);
    let mut messages = vec![
        seal(key(&other, 1), &site.trail),
        seal(key(&site, 1), "another"),
        whole[..50].to_vec(),
    ];
    // Its key's number, that number's tag, its session, its nonce and its text.
    for at in [4, 7, 20, 60, 95, 110] {
        messages.push(whole.clone());
        messages.last_mut().unwrap()[at] ^= 2;
    }
    site.produce("raw", &messages.into_iter().chain([whole]).map(Some).collect::<Vec<_>>());
    site.assert_ledger([1, 9, 0, 0]);

    site.run("keys rotate --kind intake").ok();
    site.send(events(1..3)).ok();
    assembler.await_stall("intake-2.key");
    site.run("keys export --role assembler own").ok();
    site.assert_ledger([3, 9, 0, 0]);
}

#[test]
fn without_a_broker_sealed_events_wait_within_the_same_bounds() {
    let (site, silent) = (
        sealing(Site::local("mule"), "sealed"),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let builder = || Producer::builder(&silent.local_addr().unwrap().to_string(), "t");
    assert!(matches!(builder().intake_key(&key(&site, 1)[1..]).build(), Err(Error::Settings(_))));
    let producer =
        builder().intake_key(&key(&site, 1)).queue_capacity(3).timeout(Duration::from_millis(50));
    let producer = producer.build().unwrap();
    assert_eq!(producer.emit_confirmed(&numbered(0)).wait(), Err(Error::Unconfirmed));
    assert_eq!(
        [1, 2, 3].map(|it| producer.emit(&numbered(it))),
        [Ok(()), Ok(()), Err(Error::Full)]
    );
}

#[test]
#[ignore = "needs tests/run"]
fn sealed_events_that_were_emitted_before_their_topic_was_made_arrive() {
    let site = sealing(Site::local("mule"), "sealed").on_kafka(3);
    let producer = builder(&site).intake_key(&key(&site, 1)).build().unwrap();
    (0..10).for_each(|it| producer.emit(&numbered(it)).unwrap());
    let site = site.ready();
    producer.flush().unwrap();
    let _services = site.services();
    site.assert_ledger([10, 0, 0, 0]);
}

#[test]
fn a_role_cannot_make_the_intake_key_and_an_old_keyring_gets_one() {
    let site = Site::local("mule").ready();
    assert!(!site.run("keys rotate").ok().out.contains("intake"));
    site.run("keys export --role archiver job").ok();
    let site = site.with("trails.TRAIL.intake = 'sealed'");
    run(site.command("init").env("SEALTRAIL_KEYS_DIR", site.path("job")), b"")
        .exits(2)
        .says("keys rotate --kind intake");
    let made = site.run("init").ok().says("An intake key was made");
    site.run("keys list").ok().says(&word_after(&made.out, "senders seal to "));
    let rows: Vec<Value> = site.system_rows("keys-rotated");
    assert_eq!(rows[0]["kinds"], json!(["master", "signing", "mac", "pseudonym"]));
}

#[test]
#[ignore = "needs tests/run"]
fn nothing_is_sealed_to_another_archives_key() {
    let [site, other] = [(); 2].map(|()| sealing(Site::local("mule").on_kafka(1), "sealed"));
    site.import(events(0..1)).ok();
    let site = site.with(&format!("keys.dir = '{}'", other.path("keys").display())).with_writers();
    site.send(events(1..2)).exits(2);
    site.run("ingest --listen 127.0.0.1:0").exits(2);
    assert_eq!(site.dump("raw", "x"), b"");
}
