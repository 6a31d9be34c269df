//! An import knows what it has seen, among files that begin alike and after expiry.

use serde_json::json;

use crate::support::*;

#[test]
fn a_log_that_holds_only_its_banner_doubles_nothing() {
    let (site, banner) = (Site::local("mule"), "Audit log started\n");
    let import = || counts(&site.run("import --trail TRAIL --json logs").json())[0];
    site.write("logs/1", banner.to_owned() + &events(0..3));
    assert_eq!(import(), 3);
    site.write("logs/2", banner);
    assert_eq!([import(), import()], [0, 0]);
    site.write("logs/2", banner.to_owned() + &events(3..5));
    site.write("logs/3", banner);
    assert_eq!([import(), import()], [2, 0]);
    site.write("logs/3", banner.to_owned() + &events(5..6));
    assert_eq!([import(), import()], [1, 0]);
    assert!(site.revealed().into_iter().eq((0..6).map(event)));
}

#[test]
fn rows_that_have_expired_stay_gone() {
    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    site.import(events(0..3) + "junk\n").exits(1);
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok().says("Removed 1 segment");
    assert_eq!(counts(&site.import(events(0..3) + "junk\n").json()), [0; 4]);
    site.import(events(0..3) + "junk\n" + &events(3..4)).ok();
    assert_eq!(site.revealed(), [event(3)]);
    assert_eq!(site.verified(), [4, 1, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn files_that_share_their_first_event_cost_no_more_requests_than_one() {
    let requests = |count: usize| {
        let proxy = Proxy::to(&stack("TEST_S3"));
        let site =
            Site::locked("mule").with(&format!("archive.endpoint = '{}'", proxy.url)).ready();
        (1..=count).for_each(|file| site.write(&format!("logs/{file}"), events([0, file])));
        let before = proxy.seen().len();
        let imported = site.run("import --trail TRAIL --json logs").ok().json();
        assert_eq!(imported["archived"], json!(count + 1));
        proxy.seen().len() - before
    };
    assert_eq!(requests(20), requests(1));
}

#[test]
fn a_rejected_line_is_not_tried_again_once_its_row_is_erased_or_expired() {
    let erase = format!("erase --trail TRAIL --subject {SECRET}-person-1 --reason request --yes");
    for removal in [&erase, "expire --trail TRAIL --yes"] {
        let site = Site::local("own.toml").with("trails.TRAIL.retention = '1s'");
        let profile =
            "name = 'own'\nerasable = true\ncolumns.subject = 'secure.subject'\ntime.from";
        site.write("own.toml", format!("{profile} = 'wrong'"));
        site.import(events([1])).exits(1);
        site.outlive_retention();
        site.run(removal).ok();
        site.write("own.toml", format!("{profile} = 'timeStamp'"));
        assert_eq!(counts(&site.import(events([1])).ok().json()), [0; 4]);
    }
}
