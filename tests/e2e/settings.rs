//! Wrong settings are refused by name.

use crate::support::*;

#[test]
fn each_mistake_exits_2_and_says_where() {
    let kafka = "[kafka]\n'bootstrap.servers' = '127.0.0.1:1'";
    for (settings, message) in [
        ("[archive]\nmax_agee = '5m'", "line 2: unknown field `max_agee`"),
        ("[archive]\n\nmax_age = 'soon'", "line 3: not a valid period"),
        ("archive.url = 's3://b/p'\n[trails.t]\nprofile = 'mule'", "it has no default on S3"),
        ("archive.lock = 'compliance'", "cannot lock"),
        ("trails.t.profile = 'mool'", "neither a file nor one of mule"),
        ("trails.'../t'.profile = 'mule'", "cannot name a trail"),
        (
            &format!("{kafka}\n'isolation.level' = 'read_uncommitted'"),
            "\"isolation.level\" is set by Sealtrail",
        ),
        (
            &format!("{kafka}\nenable.idempotence = false"),
            "\"enable.idempotence\" is set by Sealtrail",
        ),
        (
            &format!("{kafka}\n'sasl.pasword' = '{SECRET}'"),
            "\"sasl.pasword\" is not a librdkafka property",
        ),
        (&format!("{kafka}\n'sasl.password' = {SECRET}"), "line 3"),
    ] {
        let site = Site::bare();
        site.write("wrong.toml", settings);
        assert!(!site.run("--config wrong.toml init").exits(2).says(message).err.contains(SECRET));
    }
}

#[test]
fn variables_override_the_file_and_unknown_ones_are_refused() {
    let site = Site::local("mule");
    let import = |name: &str, value| {
        run(site.command("import --trail TRAIL").env(name, value), events(0..3).as_bytes())
    };
    import("SEALTRAIL_ARCHIVE_URL", "elsewhere").ok();
    assert!(site.segments().is_empty() && site.path("elsewhere").exists());
    let excluded =
        format!("SEALTRAIL_TRAILS_{}_EXCLUDED_EVENTS", site.trail.to_uppercase().replace('-', "_"));
    import(&excluded, "['transfer']").ok().says("3 filtered");
    import("SEALTRAIL_ARCHIVE_URI", "x").exits(2).says("SEALTRAIL_ARCHIVE_URI is no setting");
}

#[test]
fn the_access_trail_outlasts_a_trail_whose_profile_sets_its_retention() {
    let site =
        Site::local("mule").with("trails.TRAIL.retention = '1y'\ntrails.post.profile = 'ebox'");
    site.import(events([0])).ok();
    site.run("query --trail TRAIL --reveal").ok();
    let newest = files(&site.path("archive/sealtrail-access")).into_iter().max().unwrap();
    let segment = String::from_utf8_lossy(&std::fs::read(newest).unwrap()).into_owned();
    let year: i16 = segment.rsplit_once("\"retainUntil\":\"").unwrap().1[..4].parse().unwrap();
    assert!(year >= jiff::Timestamp::now().to_string()[..4].parse::<i16>().unwrap() + 10);
}
