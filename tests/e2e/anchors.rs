//! What anchors show of an operator who holds every key.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::anchor::{Round, Statement};
use sealtrail_keys::Keyring;
use sealtrail_schemas::record::Record;
use serde_json::{Value, json};

use crate::support::*;

/// An archive with three imports, each of which is anchored.
fn anchored() -> Site {
    let site = Site::local("mule");
    for run in 1..=3 {
        site.import(events(0..4 * run)).ok();
        site.run("anchor").ok();
    }
    site
}

/// The same for real outside parties, which have answered the first round.
fn witnessed(outside: &Outside) -> Site {
    let site = Site::local("mule").with(&outside.settings());
    site.import(events(0..4)).ok();
    outside.adopt(&site);
    site
}

/// The files of the anchors with this ending, oldest first.
fn stored(site: &Site, ending: &str) -> Vec<PathBuf> {
    let all = files(&site.path("archive/_anchors")).into_iter().rev();
    all.filter(|path| path.extension().is_some_and(|it| it == ending)).collect()
}

#[test]
fn a_removed_tail_chain_or_trail_fails_with_no_saved_heads() {
    let site = anchored();
    site.run("anchor").ok().says("0 segments added; the last round is 2");
    site.run("verify").ok().says("3 rounds checked");
    fs::remove_file(site.segment("import-")).unwrap();
    site.run("verify")
        .exits(1)
        .says("import-0000000003.parquet: it was anchored at")
        .says("and is gone");
    site.run("anchor").ok().says("its chain has been cut off or rewritten");
    site.import(events(50..51)).ok();
    site.run("verify").exits(1).says("another segment has taken its place");

    site.run("acknowledge --trail TRAIL --reason failover --yes").ok();
    assert_eq!(site.run("anchor").ok().err, "");
    site.run("verify").ok().says("acknowledged by");
    assert_eq!(site.run("evidence --trail TRAIL --out out.zip").ok().err, "");

    ["archive/_trails", "archive/_heads"].into_iter().for_each(|folder| site.remove(folder));
    let is_system =
        |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().starts_with("system");
    site.segments().into_iter().filter(is_system).for_each(|path| fs::remove_file(path).unwrap());
    site.run("verify").exits(1).says("system: the whole chain is missing");

    site.pipe("import --profile mule --trail other", events(0..1)).ok();
    site.remove("archive/TRAIL");
    site.write("bare.toml", "archive.url = 'archive'\nkeys.dir = 'keys'");
    site.run("verify --config bare.toml").exits(1).says("has no segments of this trail");
}

#[test]
fn a_round_that_is_removed_or_altered_is_named_and_junk_is_passed_over() {
    let site = anchored();
    site.run("verify --save heads").ok();
    let rounds = stored(&site, "round");
    site.while_damaged(&rounds[1], || {
        site.run("verify").exits(1).says("998.round: this round is missing")
    });
    site.while_damaged(&rounds[2], || {
        site.run("verify").exits(1).says("997.round: it is not a round");
        site.run("verify --since heads")
            .exits(1)
            .says("the anchors have been cut off or rewritten");
    });
    let text = fs::read_to_string(&rounds[0]).unwrap();
    site.write(rounds[0].to_str().unwrap(), text.replace("import-0000000001", "import-0000000009"));
    site.run("verify").exits(1).says("its leaves are not those that were signed");
    site.write(rounds[0].to_str().unwrap(), text);

    for name in ["9999999/996.round", "0000000/000.round", "9999999/997.00000000.tsr", "notes"] {
        site.write(&format!("archive/_anchors/{name}"), "junk");
    }
    site.run("verify").exits(1).says("the next `sealtrail anchor` goes past it");
    site.run("anchor").ok().says("the last round is 4");
    site.run("verify").ok().says("996.round: it is passed over");
    site.run("verify --since heads").ok().says("2 rounds checked");
}

#[test]
fn a_round_cannot_drop_a_trail_from_its_heads() {
    let site = anchored();
    let keyring = Keyring::load(&site.path("keys")).unwrap();
    let last =
        Round::open(2, &fs::read(&stored(&site, "round")[2]).unwrap(), &keyring.trust().unwrap())
            .unwrap();
    let statement =
        Statement { round: 3, previous: Some(2), heads: Default::default(), ..last.statement };
    let forged = Round::write(
        &last.checkpoint.origin,
        &last.tree,
        &[],
        &statement,
        &keyring.signer().unwrap(),
    );
    site.write("archive/_anchors/9999999/996.round", forged);
    site.pipe("import --profile mule --trail other", events(0..1)).ok();
    site.run("verify --trail other").exits(1).says("996.round: it does not follow");
}

#[test]
fn expiry_is_no_loss_unless_it_comes_early() {
    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    (1..=3).for_each(|run| drop(site.import(events(0..run)).ok()));
    site.run("anchor").ok();
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok();
    site.run("verify").ok().says("have expired");

    // The same rows, which the anchors show to have had years to go.
    let site = anchored();
    let (bodies, anchors) = (site.bodies(), files(&site.path("archive/_anchors")).len());
    site.copy("archive/_anchors", "kept");
    site.remove("archive");
    let site = site.with("trails.TRAIL.retention = '1s'");
    (1..=bodies.len()).for_each(|run| drop(site.import(events(0..4 * run)).ok()));
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok();
    site.copy("kept", "archive/_anchors");
    assert_eq!(files(&site.path("archive/_anchors")).len(), anchors);
    site.run("verify").exits(1).says("it is said to have expired, and had to be kept until");
}

#[test]
fn runs_at_once_anchor_each_segment_once() {
    let site = Site::local("mule");
    for run in 1..=5 {
        site.import(events(0..run)).ok();
        std::thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| site.run("anchor").ok())))
        });
    }
    let text: String =
        stored(&site, "round").iter().map(|it| fs::read_to_string(it).unwrap()).collect();
    assert_eq!(text.matches("\nsegment ").count(), site.segments().len());
    site.run("verify").ok().says("5 rounds checked");
}

#[test]
#[ignore = "needs tests/run"]
fn a_real_witness_cosigns_across_an_outage_and_a_rotation_and_openssl_accepts_the_stamps() {
    let mut outside = Outside::start();
    let site = witnessed(&outside);
    let add = |run: usize| drop(site.import(events(0..4 + run)).ok());
    outside.pause();
    for run in 1..=6 {
        add(run);
        site.run("anchor").exits(3).says("1 segment added").says("it does not answer");
    }
    site.run("verify --policy asking.toml").exits(3).says("could not be asked");
    outside.resume();
    site.run("verify --policy asking.toml").ok();
    site.run("anchor").ok().says(&format!("{WITNESS} has answered"));

    // The whole keyring still has the key that the witness knows, and the job's share has not.
    site.run("keys rotate --kind signing").ok().says("tell each witness the new key");
    site.run("anchor").ok();
    site.run("keys export --role archiver job").ok();
    let as_job = || run(site.command("anchor").env("SEALTRAIL_KEYS_DIR", site.path("job")), b"");
    outside.introduce(&as_job().exits(3).says("it does not know the key"));
    as_job().ok();
    assert_eq!([stored(&site, "round").len(), stored(&site, "cosig").len()], [9, 4]);

    let report =
        site.run("verify --public-key keys/signing-1.pub --policy asking.toml --json").ok().json();
    assert_eq!(report["anchors"]["vouched"]["by"], json!([WITNESS, "the authority"]));
    site.run("verify --policy offline.toml").ok().says("vouched for up to");
    assert_eq!(stored(&site, "tsr").len(), 4);
    for stamp in stored(&site, "tsr") {
        let round = fs::read_to_string(stamp.with_extension("").with_extension("round")).unwrap();
        let first: Value = round.lines().next().unwrap().parse().unwrap();
        site.write("checkpoint", first["checkpoint"].as_str().unwrap());
        let mut openssl = Command::new("openssl");
        openssl.args(["ts", "-verify", "-data"]).arg(site.path("checkpoint")).arg("-in").arg(stamp);
        run(openssl.arg("-CAfile").arg(outside.root()), b"").ok().says("Verification: OK");
    }
}

#[test]
#[ignore = "needs tests/run"]
fn history_that_is_rebuilt_without_one_event_passes_alone_and_fails_the_policy() {
    let outside = Outside::start();
    let site = witnessed(&outside);
    site.import(events(0..8)).ok();
    site.run("anchor").ok();
    site.run("verify --policy asking.toml").ok();
    let bodies = site.bodies();
    site.copy("archive", "true");

    // He keeps the first round, which is cosigned, and all that it covers.
    fs::remove_file(site.segment("import-")).unwrap();
    ["round", "cosig", "tsr"]
        .into_iter()
        .for_each(|ending| fs::remove_file(&stored(&site, ending)[1]).unwrap());
    let rows: Vec<_> = bodies[1].iter().skip(1).map(|body| Record::decode(body).unwrap()).collect();
    site.forge("keys", &site.trail, &rows);
    site.run("anchor")
        .exits(1)
        .says("it has seen a history of 5 leaves that this archive does not have");
    assert_eq!(site.verified(), [7, 0, 0, 0]);
    site.run("verify --policy asking.toml")
        .exits(1)
        .says(&format!("the witness {WITNESS}: it has seen"));
    let later = Timestamp::now() + SignedDuration::from_mins(61);
    site.run(&format!("verify --policy offline.toml --as-of {later}"))
        .exits(1)
        .says("import-0000000002.parquet: it claims to be of")
        .says("nobody in the policy vouches for it");

    // He starts the anchors anew, and has the witness take them for another log.
    site.remove("archive/_anchors");
    outside.introduce(&site.run("anchor").exits(3));
    site.run("anchor").ok();
    site.run("verify").ok();
    site.run("verify --policy offline.toml").exits(1).says("which the policy does not name");
    site.remove("archive/_anchors");
    site.run("verify --policy offline.toml").exits(1).says("has no anchors");

    // He keeps the anchors, and puts the loss on record.
    site.copy("true/_anchors", "archive/_anchors");
    site.run("acknowledge --trail TRAIL --reason failover --yes").ok();
    site.run("verify").ok();
    site.run("verify --policy offline.toml").exits(1).says("another segment has taken its place");
}

#[test]
#[ignore = "needs tests/run"]
fn a_segment_that_is_added_under_an_earlier_date_is_named() {
    let outside = Outside::start();
    let site = witnessed(&outside);
    site.run("verify --policy offline.toml --save heads").ok();
    site.forge("keys", "old", &[made_up(72)]);
    site.forge("keys", &site.trail, &[made_up(48), made_up(0)]);
    let assert_named = |text: &str| {
        site.run("verify").ok();
        for more in ["", "--since heads"] {
            let report =
                site.run(&format!("verify --policy offline.toml --json {more}")).exits(1).json();
            let problems = report["problems"].as_array().unwrap();
            assert!(
                problems.iter().all(|it| it["text"].as_str().unwrap().contains(text)),
                "{report}"
            );
            let names =
                problems.iter().map(|it| it["place"].as_str().unwrap().rsplit('-').next().unwrap());
            assert!(names.eq([0, 1, 2].map(|it| format!("{it:010}.parquet"))), "{report}");
        }
    };
    assert_named("nobody in the policy vouches for it");
    site.run("anchor").ok();
    assert_named("later than the policy allows");
    site.run("evidence --trail old --out old.zip").ok();
    site.run("verify --evidence old.zip --policy offline.toml")
        .exits(1)
        .says("later than the policy allows");

    let policy = fs::read_to_string(site.path("offline.toml")).unwrap();
    site.write("lenient.toml", format!("{policy}[[excused]]\nto = {:.0}", Timestamp::now()));
    site.run("verify --policy lenient.toml").ok();
    site.forge("keys", "ahead", &[made_up(-1000)]);
    site.run("verify --policy lenient.toml").exits(1).says("which is still to come");
}

#[test]
#[ignore = "needs tests/run"]
fn a_new_origin_goes_on_after_rounds_were_lost() {
    let outside = Outside::start();
    let site = witnessed(&outside);
    site.copy("archive", "copy");
    site.import(events(0..8)).ok();
    site.run("anchor").ok();
    site.remove("archive");
    site.copy("copy", "archive");
    site.import(events(0..8)).ok();
    site.run("anchor").exits(1).says("--new-origin");
    let renamed = site.run("anchor --new-origin").exits(3);
    outside.introduce(&renamed);
    site.run("anchor").ok();
    site.run("verify --policy asking.toml").exits(1).says("which the policy does not name");
    let (policy, origin) = (
        fs::read_to_string(site.path("asking.toml")).unwrap(),
        word_after(&renamed.out, "origin "),
    );
    site.write("asking.toml", policy.replacen("']", &format!("', '{origin}']"), 1));
    site.run("verify --policy asking.toml").ok();
    site.write("new.toml", policy.replacen(&word_after(&policy, "['"), &format!("{origin}']"), 1));
    site.run("evidence --trail TRAIL --out out.zip").ok();
    site.run("verify --evidence out.zip --policy new.toml").ok();

    // Going back to the first name would drop what was cosigned under the second.
    site.remove("archive");
    site.copy("copy", "archive");
    site.run("verify --policy asking.toml").exits(1).says("does not name as its last");
}

#[test]
#[ignore = "needs tests/run"]
fn rounds_and_answers_are_locked_and_the_archiver_shows_their_age() {
    let outside = Outside::start();
    let site = Site::locked("mule").on_kafka(2).watched().with(&outside.settings()).ready();
    let [_assembler, archiver] = site.services();
    site.send(events(0..10)).ok();
    site.await_accounted(10);
    site.run("doctor").ok().says("there are no anchors");
    outside.adopt(&site);
    site.run("verify --policy asking.toml").ok();
    site.run("doctor")
        .ok()
        .says(&format!("the last round that {WITNESS} has answered was made at"));
    let prefix = format!("{}/_anchors/", site.trail);
    let listed = s3("list_objects_v2", json!({"Bucket": BUCKET, "Prefix": prefix}));
    assert!(listed["KeyCount"].as_u64() >= Some(3));
    for object in listed["Contents"].as_array().unwrap() {
        let lock = s3("get_object_retention", json!({"Bucket": BUCKET, "Key": object["Key"]}));
        assert_eq!(lock["Retention"]["Mode"], "COMPLIANCE");
    }

    // A new archiver gives an age from before it began.
    archiver.stop();
    let (began, archiver) = (Timestamp::now(), site.start("archive"));
    eventually("it has read the anchors", || {
        let age = archiver.metric(&format!("sealtrail_anchor_age_seconds{{party=\"{WITNESS}\"}}"));
        age > Some(Timestamp::now().duration_since(began).as_secs_f64())
    });
}

#[test]
fn a_policy_that_could_not_hold_anyone_to_anything_is_refused() {
    let site = anchored();
    let witness = "[[witnesses]]\nkey = 'w+00000000+AA=='";
    for (policy, problem) in [
        ("", "it calls for nobody"),
        ("quorum = 1", "its quorum is more than its witnesses"),
        ("max-delay = '1h'", "line 1: unknown field"),
        (witness, "line 2: not a valid witness key"),
        ("[[timestamps]]\nname = 'a'\nroot = 'policy.toml'", "PEM certificate"),
        ("[[timestamps]]\nname = 'a'\nroot = 'a'\n[[excused]]\nto = 'March'", "write times like"),
    ] {
        site.write("policy.toml", policy);
        site.run("verify --policy policy.toml").exits(2).says(problem);
    }
}
