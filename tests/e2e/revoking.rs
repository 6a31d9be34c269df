//! What a stolen signing key is good for once it is revoked.

use std::fs;

use crate::support::*;

/// An archive with an expired import and a later one, and a thief's copy of its keys.
fn robbed() -> Site {
    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    site.import(events(100..102)).ok();
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok();
    let site = site.with("trails.TRAIL.retention = '1y'");
    site.import(events(0..4)).ok();
    site.run("index").ok();
    site.copy("keys", "stolen");
    site
}

fn revoke(site: &Site) {
    site.run("keys revoke --reason theft --yes").exits(2).says("keys rotate --kind signing");
    site.run("keys rotate --kind signing").ok();
    site.run("keys revoke --reason theft").exits(2).says("add --yes");
    site.run("keys revoke --reason theft --yes").ok();
}

#[test]
fn what_was_anchored_stays_trusted_and_nothing_else_that_the_key_signs() {
    let site = robbed();
    revoke(&site);
    assert_eq!(site.revealed().len(), 4);
    site.run("index").ok();
    assert_eq!(site.verified(), [6, 0, 0, 0]);
    assert_eq!(counts(&site.import(events(100..102)).ok().json()), [0; 4]);
    assert_eq!(site.system_rows("keys-revoked").len(), 1);
    let mut stale = site.command("import --trail TRAIL");
    run(stale.env("SEALTRAIL_KEYS_DIR", site.path("stolen")), events(0..9).as_bytes())
        .exits(2)
        .says("revokes signing keys, and is not there");

    site.forge("stolen", &site.trail, &[made_up(0)]);
    for key in ["", "--public-key stolen/signing-1.pub"] {
        site.run(&format!("verify {key}")).exits(1).says("signed by a revoked key");
    }
    assert!(!site.run("query --trail TRAIL").out.contains("made-up"));
    site.run("anchor").ok();
    fs::remove_file(site.segment("import-")).unwrap();
    site.import(events(0..6)).ok();
    assert_eq!((site.verified(), site.revealed().len()), ([8, 0, 0, 0], 6));
}

#[test]
fn no_honest_event_is_disowned_by_damage_or_by_an_import_that_is_under_way() {
    let site = robbed();
    site.run("keys rotate --kind signing").ok();
    site.while_damaged(&site.segment("import-"), || {
        site.run("keys revoke --reason theft --yes").exits(1).says("nothing was revoked");
    });
    // The thief's keyring stands for one that was read before the revocation began.
    let mut stale = site.command("import --trail TRAIL");
    run(stale.env("SEALTRAIL_KEYS_DIR", site.path("stolen")), events(0..9).as_bytes())
        .exits(3)
        .says("is revoked");
    site.run("keys revoke --reason theft --yes").ok();
    site.import(events(0..9)).ok();
    assert_eq!(site.revealed().len(), 9);
}

#[test]
fn a_key_that_the_thief_vouches_for_is_not_trusted_and_nor_are_his_anchors() {
    let site = robbed();
    site.copy("archive", "his");
    revoke(&site);
    site.write("his.toml", "archive.url = 'his'\nkeys.dir = 'stolen'");
    site.run("anchor --config his.toml").ok();
    site.run("anchor --config his.toml --new-origin").ok();
    let round = "_anchors/9999999/998.round";
    fs::copy(site.path(&format!("his/{round}")), site.path(&format!("archive/{round}"))).unwrap();
    site.run("verify")
        .exits(1)
        .says("998.round: the checkpoint is signed by a key that has been revoked");
    site.run("anchor").ok().says("the last round is 2");

    site.run("keys rotate --kind signing --config his.toml").ok();
    site.forge("stolen", "new", &[made_up(0)]);
    site.run("verify --trail new --public-key stolen/signing-1.pub").exits(1).says("not trusted");
}

#[test]
#[ignore = "needs tests/run"]
fn a_package_from_before_holds_only_on_an_outside_partys_word() {
    let outside = Outside::start();
    let site = robbed().with(&outside.settings());
    outside.adopt(&site);
    site.run("evidence --trail TRAIL --out before.zip").ok();
    let id = site.query("--limit 1")[0]["id"].as_str().unwrap().to_owned();
    site.write("proof", site.run(&format!("prove --trail TRAIL --id {id}")).ok().out);
    site.copy("archive", "his");
    site.run("keys rotate --kind signing").ok();
    site.run("keys revoke --reason theft --yes").ok();
    site.run("keys export --role auditor auditor").ok().says("revocation-2.json");
    site.run("evidence --trail TRAIL --out after.zip").ok();
    let check = |more: &str| site.run(&format!("verify --public-key auditor {more}"));
    check("--evidence after.zip").ok();
    check("--evidence before.zip").exits(1).says("signed by a revoked key");
    check("--evidence before.zip --policy offline.toml").ok();
    check("--proof proof").exits(1).says("has been revoked");

    // The thief has his own history stamped, too late.
    let stamping = outside.settings().lines().last().unwrap().to_owned();
    site.write("his.toml", format!("archive.url = 'his'\nkeys.dir = 'stolen'\n{stamping}"));
    site.write(
        "stamps.toml",
        format!("[[timestamps]]\nname = 'a'\nroot = '{}'", outside.root().display()),
    );
    site.outlive_retention();
    site.pipe("import --config his.toml --profile mule --trail his", events(7..8)).ok();
    site.run("anchor --config his.toml").ok();
    site.run("evidence --config his.toml --trail his --out his.zip").ok();
    site.run("verify --public-key keys/signing-1.pub --evidence his.zip --policy stamps.toml").ok();
    check("--evidence his.zip --policy stamps.toml").exits(1).says("signed by a revoked key");
}

#[test]
#[ignore = "needs tests/run"]
fn no_key_is_revoked_while_an_archiver_signs_with_it() {
    let site = Site::locked("mule").on_kafka(2).ready();
    site.run("keys export --role archiver job").ok();
    let _assembler = site.start("assemble");
    site.run("keys export --role archiver old").ok();
    let start =
        |keys| site.spawn(site.command("archive").env("SEALTRAIL_KEYS_DIR", site.path(keys)));
    let left_out = start("old");
    site.send(events(0..10)).ok();
    site.await_accounted(10);
    left_out.signal("STOP");
    let archiver = start("job");
    site.run("keys rotate --kind signing").ok();
    site.run("keys revoke --reason theft --yes").exits(2).says("is signed by an older key");
    site.run("keys export --role archiver job").ok();
    eventually("the idle partitions show the new key", || {
        site.run("keys revoke --reason theft").err.contains("add --yes")
    });
    site.run("keys revoke --reason theft --yes").ok();
    site.run("keys export --role archiver job").ok();

    // A replica that was left out stores nothing, and goes on once it has the keys.
    site.send(events(10..20)).ok();
    site.await_accounted(20);
    archiver.stop();
    left_out.signal("CONT");
    site.send(events(20..30)).ok();
    left_out.await_log("is stalled");
    site.run("keys export --role archiver old").ok();
    site.assert_ledger([30, 0, 0, 0]);
}
