//! `import` adds just what is missing.

use serde_json::{Value, json};

use crate::support::*;

fn added(site: &Site, text: &str) -> [u64; 4] {
    counts(&site.import(text).json())
}

fn with_id(number: usize) -> Value {
    let mut event = event(number);
    event["id"] = json!(format!("e{number}"));
    event
}

#[test]
fn a_file_that_was_repeated_renamed_grown_or_cut_adds_only_what_is_new() {
    let site = Site::local("mule");
    site.write("a.log", events(0..50));
    site.run("import --trail TRAIL a.log").ok().says("50 archived");
    let segments = site.segments();
    site.run("import --trail TRAIL a.log")
        .ok()
        .says("0 archived")
        .says("50 more had been imported before");
    assert_eq!(added(&site, &events(0..20)), [0; 4]);
    assert_eq!(site.segments(), segments);

    site.write("logs/a-20240115.log", events(0..80));
    site.write("logs/copy.log", events(0..90));
    site.run("import --trail TRAIL logs").ok().says("40 archived");
    assert_eq!(site.verified(), [90, 0, 0, 0]);
    assert!(site.revealed().into_iter().eq((0..90).map(event)));
}

#[test]
fn identical_lines_are_two_events_unless_they_have_an_id() {
    let site = Site::local("mule");
    let text = events([0, 1, 1]) + &lines([with_id(2), with_id(2)]);
    assert_eq!(added(&site, &text), [4, 0, 0, 1]);
    assert_eq!(added(&site, &text), [0; 4]);
    assert_eq!(added(&site, &(text + &events([1]))), [1, 0, 0, 0]);
    // In another file, only an id shows that an event is the same.
    assert_eq!(added(&site, &(events([3, 1]) + &lines([with_id(2)]))), [2, 0, 0, 1]);
    assert_eq!(site.verified(), [7, 0, 0, 2]);
}

#[test]
fn a_bad_line_is_named_and_archived_and_can_be_mended() {
    for bad_line in [0, 2] {
        let site = Site::local("mule").with("trails.TRAIL.excluded_events = ['ping']");
        let mut good: Vec<_> = (0..6).map(event).collect();
        good[4]["type"] = json!("ping");
        let mut broken = good.clone();
        broken[bad_line]["timeStamp"] = json!(SECRET);
        site.write("in.jsonl", lines(&broken));
        let first = site.run("import --trail TRAIL --json in.jsonl").exits(1);
        let first = first.says(&format!("in.jsonl:{}: rejected: field `timeStamp`", bad_line + 1));
        assert!(counts(&first.json()) == [4, 1, 1, 0] && !first.err.contains(SECRET));
        assert_eq!(
            site.run("query --trail TRAIL --kind rejected --reveal --format source").json(),
            broken[bad_line]
        );

        broken.remove(bad_line);
        assert_eq!(added(&site, &lines(&broken)), [0; 4]);
        assert_eq!(added(&site, &lines(&good)), [1, 0, 0, 0]);
        assert_eq!(site.verified(), [5, 1, 1, 0]);
    }
}

#[test]
fn a_killed_import_is_finished_by_the_next() {
    const EVENTS: usize = 20_000;
    let site = Site::local("mule").with("archive.max_size = '64KiB'");
    site.write("big.jsonl", events(0..EVENTS));
    for _ in 0..3 {
        let (before, _import) =
            (site.segments().len(), site.start("import --trail TRAIL big.jsonl"));
        eventually("more is stored", || {
            site.segments().len() > before + 1 || site.accounted() == EVENTS as u64
        });
    }
    site.run("import --trail TRAIL big.jsonl").ok();
    assert_eq!(site.verified(), [EVENTS as u64, 0, 0, 0]);
    assert!(site.revealed().into_iter().eq((0..EVENTS).map(event)));
}

#[test]
fn with_no_settings_the_trail_is_named_after_the_profile() {
    let site = Site::bare();
    let logins: Vec<_> =
        crate::sample::Logins::new(1, 5, jiff::Timestamp::UNIX_EPOCH).take(70).collect();
    site.pipe("--dir data import --profile bankid", lines(&logins))
        .ok()
        .says("bankid: 70 raw messages");
    let query = |format| {
        site.run(&format!("query --dir data --trail bankid --reveal --format {format}")).ok()
    };
    assert!(
        query("source")
            .rows()
            .into_iter()
            .eq(logins.iter().map(|line| line.parse::<Value>().unwrap()))
    );
    assert_eq!(
        ["jsonl", "csv", "table"].map(|format| query(format).out.lines().count()),
        [70, 71, 71]
    );
    assert!(
        !site.run("query --dir data --trail bankid --format jsonl").out.contains("Test Person")
    );

    std::fs::remove_dir_all(site.path("data/keys")).unwrap();
    site.pipe("import --dir data --profile bankid", "{}").exits(2).says("restore them");
    assert!(!site.path("data/keys").exists());
}

#[test]
fn a_mended_profile_or_a_mended_long_start_adds_each_event_once() {
    let site = Site::local("own.toml");
    site.write("own.toml", "name = 'own'\ntime.from = 'wrong'");
    assert_eq!(added(&site, &events(0..3)), [0, 3, 0, 0]);
    assert_eq!(added(&site, &events(0..3)), [0; 4]);
    site.write("own.toml", "name = 'own'\ntime.from = 'timeStamp'");
    assert_eq!(added(&site, &events(0..3)), [3, 0, 0, 0]);
    assert_eq!(added(&site, &events(0..3)), [0; 4]);
    assert_eq!(site.query("")[0]["replayOf"], site.query("--kind rejected")[0]["id"]);

    assert_eq!(added(&site, &("oops\n".repeat(40) + &events(50..60))), [10, 40, 0, 0]);
    assert_eq!(added(&site, &events(10..60)), [40, 0, 0, 0]);
}

#[test]
fn junk_under_the_next_key_does_not_stop_the_chain_and_a_missing_segment_does() {
    let site = Site::local("mule");
    site.import(events(0..3)).ok();
    let [first, head] = &site.segments()[..] else { panic!("two segments") };
    std::fs::write(head.with_file_name("import-0000000002.parquet"), "x").unwrap();
    assert_eq!(added(&site, &events(0..5)), [2, 0, 0, 0]);
    site.run("verify").exits(1).says("problems found: 1").says("5 archived");
    assert_eq!(site.run("query --trail TRAIL --format jsonl").exits(1).rows().len(), 5);

    std::fs::remove_file(first).unwrap();
    site.import(events(0..6)).exits(1).says("import-0000000000.parquet: it is missing");
}

#[test]
fn one_core_and_all_cores_make_the_same_of_repeats_rejections_and_a_mended_file() {
    let line = |number: usize| match number % 97 {
        0 => format!("{{broken {number}\n"),
        _ => events([number % 4100]).replacen('{', &format!(r#"{{"id":"e{}","#, number % 4100), 1),
    };
    let whole: String = (1..6000).map(line).collect();
    let gappy: String = (1..2000).filter(|number| number % 500 > 0).map(line).collect();
    let [one, all] = ["1", "ffffffff"].map(|cores| {
        let site = Site::local("mule");
        for text in [&gappy, &whole, &whole] {
            let own = site.command("import --trail TRAIL");
            let mut pinned = std::process::Command::new("taskset");
            pinned
                .arg(cores)
                .arg(own.get_program())
                .args(own.get_args())
                .current_dir(site.path(""));
            run(
                pinned.envs(own.get_envs().filter_map(|(name, value)| Some((name, value?)))),
                text.as_bytes(),
            );
        }
        let rows =
            site.query("--kind all --reveal").into_iter().filter(|it| it["kind"] != "system");
        let mut rows: Vec<_> =
            rows.map(|it| (it["position"].as_u64(), it["secure"].to_string())).collect();
        rows.sort();
        (site.verified(), rows)
    });
    assert!(one.0[0] > 4000 && one.0[1] == 61 && one.0[3] > 1800, "{:?}", one.0);
    assert!(one == all);
}
