//! Made-up changes to cases, as a ZGW server would log them: about 5 KB each, ten to a case.

use std::collections::VecDeque;
use std::ops::Range;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};

const WORDS: [&str; 12] = [
    "aanvraag",
    "dakkapel",
    "vergunning",
    "bezwaar",
    "perceel",
    "termijn",
    "besluit",
    "advies",
    "gevel",
    "melding",
    "controle",
    "verlengd",
];

fn case(random: &mut Rng, url: &str) -> Value {
    let link = |random: &mut Rng, kind: &str| {
        format!("https://zaken.example/api/v1/{kind}/{}", uuid::Uuid::from_u128(random.u128(..)))
    };
    let words: Vec<_> = (0..90).filter_map(|_| random.choice(WORDS)).collect();
    let mut links = |kind| (0..4).map(|_| link(random, kind)).collect::<Vec<_>>();
    json!({
        "url": url, "bronorganisatie": "000000000", "vertrouwelijkheidaanduiding": "intern",
        "registratiedatum": "2024-01-15", "toelichting": words.join(" "), "rollen": links("rollen"),
        "eigenschappen": links("eigenschappen"), "zaakobjecten": links("zaakobjecten"),
        "zaakinformatieobjecten": links("zaakinformatieobjecten"),
    })
}

pub fn case_id(number: u64) -> String {
    uuid::Uuid::from_u128(number.into()).to_string()
}

/// A change to the case with this number.
pub fn change(random: &mut Rng, number: u64, time: Option<Timestamp>) -> String {
    entry(random, number, time).to_string()
}

fn entry(random: &mut Rng, number: u64, time: Option<Timestamp>) -> Value {
    let url = format!("https://zaken.example/api/v1/zaken/{}", case_id(number));
    let (old, clerk) = (case(random, &url), random.u8(..));
    let mut new = old.clone();
    new["omschrijving"] = json!(random.choice(WORDS));
    json!({
        "uuid": uuid::Uuid::from_u128(random.u128(..)).to_string(), "bron": "ZRC", "applicatieId": "loket",
        "applicatieWeergave": "Loket", "gebruikersId": format!("clerk-{clerk}"),
        "gebruikersWeergave": format!("Test Clerk {clerk}"), "actie": "partial_update",
        "resultaat": 200, "hoofdObject": url, "resource": "zaak", "resourceUrl": url,
        "resourceWeergave": format!("ZAAK-{number}"), "toelichting": "", "aanmaakdatum": time,
        "wijzigingen": {"oud": old, "nieuw": new},
    })
}

pub fn changes(seed: u64) -> impl Iterator<Item = String> {
    let mut random = Rng::with_seed(seed);
    (0u64..).map(move |number| {
        change(&mut random, number / 10, Timestamp::from_second(1_700_000_000 + number as i64).ok())
    })
}

/// Changes that go round these cases. Each `period`th destroys one, which is not changed again.
pub fn rounds(seed: u64, cases: Range<u64>, period: usize) -> impl Iterator<Item = String> {
    let (mut random, mut left) = (Rng::with_seed(seed), VecDeque::from_iter(cases));
    (1..).map_while(move |turn: usize| {
        let number = left.pop_front()?;
        let mut entry = entry(&mut random, number, Some(Timestamp::now()));
        match turn.is_multiple_of(period) {
            true => entry["actie"] = json!("destroy"),
            false => left.push_back(number),
        }
        Some(entry.to_string())
    })
}
