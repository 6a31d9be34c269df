//! The stored archive of format 2, which has real answers of a witness and a time authority.

use std::fs;
use std::sync::LazyLock;

use jiff::SignedDuration;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::{Authority, Policy, Witness};
use sealtrail_evidence::timestamp::Roots;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/stored/2");

/// Trusts its first signing key.
pub static TRUST: LazyLock<Trust> =
    LazyLock::new(|| Trust::new(vec![text("keys/signing-1.pub").trim().parse().unwrap()]));

/// Calls for its witness and its authority.
pub static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let written = text("policy.toml");
    let key = written.split('"').find_map(|part| part.parse().ok()).unwrap();
    let roots = Roots::from_pem(&text("root.pem")).unwrap();
    Policy {
        origins: Vec::new(),
        witnesses: vec![Witness { key, url: None }],
        quorum: 1,
        authorities: vec![Authority { name: "the authority".into(), roots }],
        max_delay: SignedDuration::from_hours(1),
        excused: Vec::new(),
    }
});

/// One of its files.
pub fn read(path: &str) -> Vec<u8> {
    fs::read(format!("{FOLDER}/{path}")).unwrap()
}

fn text(path: &str) -> String {
    String::from_utf8(read(path)).unwrap()
}

/// The file of its second round that has this ending.
pub fn anchor(ending: &str) -> Vec<u8> {
    let files = fs::read_dir(format!("{FOLDER}/archive/_anchors/9999999")).unwrap();
    let mut names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    let name = names.find(|name| name.starts_with("998.") && name.ends_with(ending)).unwrap();
    read(&format!("archive/_anchors/9999999/{name}"))
}
