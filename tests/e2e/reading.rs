//! Searching, proving and SQL, from the command line.

use std::fs;
use std::process::{Command, Stdio};

use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};

use crate::support::*;

fn numbers(rows: &[Value]) -> Vec<u64> {
    rows.iter().map(|row| row["actionData"]["n"].as_u64().unwrap()).collect()
}

/// Events `0..count`, shuffled over many small segments.
fn shuffled(site: Site, count: usize) -> Site {
    let site = site.with("archive.max_size = '16KiB'").ready();
    site.import(events((0..count).map(|number| number * 7919 % count))).ok();
    site
}

#[test]
fn filters_find_rows_in_time_order_and_read_little() {
    let site = shuffled(Site::local("mule"), 3000);
    let id = site.query("--limit 6")[5]["id"].as_str().unwrap().to_owned();
    let pseudonym = site.run(&format!("pseudonym --trail TRAIL {SECRET}-person-42")).ok().out;
    for (options, expected) in [
        ("", (0..3000).collect()),
        ("--from 2023-11-14T22:13:25Z --to 2023-11-14T23:13:28+01:00", vec![5, 6, 7]),
        ("--from 2023-11-14 --to 2023-11-14 --limit 2", vec![0, 1]),
        ("--from 24h", vec![]),
        ("--newest-first --limit 2", vec![2999, 2998]),
        (&format!("--id {id}"), vec![5]),
        ("--correlation-id c7 --correlation-id c1", vec![3, 4, 5, 21, 22, 23]),
        (&format!("--subject {SECRET}-person-42"), (42..3000).step_by(100).collect()),
        (
            &format!("--subject {pseudonym} --actor clerk-0 --type transfer"),
            (42..3000).step_by(700).collect(),
        ),
        ("--outcome failure", vec![]),
        ("--action other", vec![]),
        ("--source other", vec![]),
        ("--resource other", vec![]),
    ] {
        assert_eq!(numbers(&site.query(options)), expected, "{options}");
    }
    let stats = site.run(&format!("query --trail TRAIL --id {id} --stats")).ok().err;
    let [read, groups] =
        [1, 3].map(|word| stats.split(' ').nth(word).unwrap().parse::<u32>().unwrap());
    assert!(groups > 20 && read <= 3, "{stats}");
    site.run("query --trail TRAIL --from 2023").exits(2).says("write it like");
    site.run("query --trail other").exits(2).says("has no trail `other`");
}

#[test]
fn trails_merge_and_an_event_dated_ahead_is_found_by_its_own_time() {
    let site = Site::local("mule").with("trails.other.profile = 'mule'");
    let mut ahead = event(9);
    ahead["timeStamp"] = json!(Timestamp::now() + 240.hours());
    site.import(events([0, 2]) + &ahead.to_string()).ok();
    site.import(events([4])).ok();
    site.pipe("import --trail other", events([3, 1])).ok();
    assert_eq!(numbers(&site.query("--trail other")), [0, 1, 2, 3, 4, 9]);
    assert_eq!(numbers(&site.query(&format!("--from {}", Timestamp::now() + 120.hours()))), [9]);
}

#[test]
fn output_stays_text_and_a_closed_pipe_is_no_error() {
    let site = shuffled(Site::local("mule"), 2000);
    let mut hostile = event(5000);
    hostile["agentID"]["id"] = json!("=cmd|' /C calc'!A0");
    hostile["type"] = json!("a\u{1b}[2J\u{9b}\u{202e}\nb");
    site.import(hostile.to_string()).ok();
    let shown = |format: &str| {
        site.run(&format!(
            "query --trail TRAIL --newest-first --limit 1 --reveal --format {format}"
        ))
        .ok()
    };
    for format in ["table", "csv", "jsonl", "source"] {
        let out = shown(format).out;
        assert!(
            out.lines().count() <= 2 && !out.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
            "{out}"
        );
    }
    shown("csv").says(",'=cmd|");
    assert_eq!(shown("source").json(), hostile);

    let mut query = site
        .command("query --trail TRAIL --format csv")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop(query.stdout.take());
    let ended = query.wait_with_output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty());
    site.run("completions bash").ok().says("--correlation-id");
}

#[test]
fn every_look_is_recorded_and_a_reveal_that_cannot_be_does_not_happen() {
    let site = Site::local("mule");
    site.import(events(0..3)).ok();
    site.query(&format!("--subject {SECRET}-person-1"));
    site.query("--reveal --reason complaint-17");
    let looks = site.run("query --trail sealtrail-access --format source --reveal").ok().rows();
    assert_eq!(
        looks.iter().map(|look| look["action"].clone()).collect::<Vec<_>>(),
        ["search", "reveal", "reveal"]
    );
    assert_eq!(
        [&looks[0]["filter"]["subject"][0], &looks[1]["reason"]],
        [&format!("{SECRET}-person-1"), "complaint-17"]
    );
    assert!(!site.run("query --trail sealtrail-access --format jsonl").ok().out.contains(SECRET));
    assert_eq!(
        counts(&site.run("verify --json").ok().says("sealtrail-access").json()),
        [3, 0, 0, 0]
    );

    fs::remove_file(site.path("keys/signing-1.key")).unwrap();
    assert_eq!(
        site.run("query --trail TRAIL --reveal").exits(3).says("cannot be recorded").out,
        ""
    );
    site.run("query --trail TRAIL").ok().says("transfer").says("was not recorded");
}

#[test]
#[ignore = "needs tests/run"]
fn a_proof_holds_offline_and_for_gos_tlog_and_an_altered_one_does_not() {
    let site = shuffled(Site::local("mule"), 700);
    let key = fs::read_to_string(site.path("keys/signing-1.pub")).unwrap().trim().to_owned();
    let ours = |proof: &str| {
        let elsewhere = Site::bare();
        elsewhere.write("p.tlog-proof", proof);
        elsewhere.run(&format!("verify --proof p.tlog-proof --public-key {key}"))
    };
    let go = |proof: &str| {
        run(
            Command::new("go")
                .args(["run", ".", &key])
                .current_dir(format!("{ROOT}/tests/peers/tlog")),
            proof.as_bytes(),
        )
    };
    let rows = site.query("");
    let proofs = [0, 1, 350, 699]
        .map(|row| site.run(&format!("prove --id {}", rows[row]["id"].as_str().unwrap())).ok().out);
    for proof in &proofs {
        go(proof).ok().says(&format!("c2sp.org/tlog-proof@v1 sealtrail/{}/import", site.trail));
        assert!(rows.contains(&ours(proof).ok().json()));
    }
    let ([first, other], size_line) = (
        [0, 2].map(|proof| proofs[proof].lines().collect::<Vec<_>>()),
        proofs[0].lines().count() - 4,
    );
    for (line, text) in [
        (1, other[1]),
        (2, "index 1"),
        (3, other[3]),
        (size_line, "9999"),
        (size_line + 1, other[3]),
    ] {
        let mut altered = first.clone();
        altered[line] = text;
        go(&lines(&altered)).exits(1);
        ours(&lines(&altered)).exits(1);
    }
    site.run("prove --id none").exits(1).says("no such event");
}

#[test]
fn saved_heads_catch_a_cut_tail_a_rewrite_and_a_missing_chain() {
    let site = Site::local("mule");
    [0..3, 0..6].into_iter().for_each(|numbers| drop(site.import(events(numbers)).ok()));
    site.run("verify --save heads").ok().says("3 segments checked");
    site.import(events(0..9)).ok();
    site.run("verify --since heads --save heads").ok().says("1 segments checked; 9 raw messages");

    fs::remove_file(site.segments().pop().unwrap()).unwrap();
    site.run("verify").ok();
    site.run("verify --since heads --save heads")
        .exits(1)
        .says("0003.parquet: it was there when the heads were saved");
    site.import(events(0..9)).ok();
    site.run("verify --since heads").exits(1).says("history has been rewritten");
    site.run("verify --save heads").ok();
    fs::remove_file(&site.segments()[1]).unwrap();
    site.run("verify --since heads").exits(1).says("0001.parquet: it is missing");
    fs::remove_dir_all(site.path("archive")).unwrap();
    site.run("verify --since heads").exits(1).says("the whole chain is missing");
}

/// Asserts that an engine, given only the output of `sql`, finds what `query` does.
fn engine_agrees(
    site: &Site,
    engine: &str,
    micros: &str,
    hex: &str,
    ask: impl Fn(&str) -> Vec<Value>,
) {
    site.import("not an event").exits(1);
    let pseudonym = site.run(&format!("pseudonym --trail TRAIL {SECRET}-person-42")).ok().out;
    let definitions = site.run(&format!("sql --engine {engine} --trail TRAIL")).ok().out;
    for (options, condition) in [
        (String::new(), "date > DATE '2026-01-01'".to_owned()),
        (format!("--subject {SECRET}-person-42"), format!("subject = '{}'", pseudonym.trim())),
    ] {
        let columns = format!(
            "id, {micros}(timeStamp), correlationID, actor, subject, actionData, {hex}(secure['secure.account'])"
        );
        let theirs = ask(&format!(
            "{definitions}SELECT {columns} FROM {} WHERE {condition} ORDER BY timeStamp",
            site.trail.replace('-', "_")
        ));
        let as_row = |row: Value| {
            let time =
                row["timeStamp"].as_str().unwrap().parse::<Timestamp>().unwrap().as_microsecond();
            json!([
                row["id"],
                time,
                row["correlationID"],
                row["actor"],
                row["subject"],
                row["actionData"].to_string(),
                row["secure"]["secure.account"]
            ])
        };
        assert!(!theirs.is_empty() && site.query(&options).into_iter().map(as_row).eq(theirs));
    }
}

#[test]
#[ignore = "needs tests/run"]
fn duckdb_over_s3_returns_the_rows_of_query() {
    let site = Site::locked("mule").ready();
    site.import(events(0..30_000)).ok();
    engine_agrees(&site, "duckdb", "epoch_us", "base64", |script| peer(&["script", script]));
    for engine in ["trino", "athena"] {
        site.run(&format!("sql --engine {engine}"))
            .ok()
            .says(&format!("'s3://{BUCKET}/{0}/{0}'", site.trail));
    }
}

#[test]
#[ignore = "needs tests/run --spark"]
fn spark_returns_the_rows_of_query() {
    let site = Site::local("mule");
    site.import(events(0..30_000)).ok();
    let mut python = Command::new(format!("{}/spark/bin/python", stack("TEST_TOOLS")));
    python.current_dir(site.path("")).args([&format!("{ROOT}/tests/peers/peer.py"), "spark"]);
    let python = std::cell::RefCell::new(python);
    engine_agrees(&site, "spark", "unix_micros", "base64", |script| {
        run(&mut python.borrow_mut(), script.as_bytes()).ok().rows()
    });
}
