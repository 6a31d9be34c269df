//! Three made-up weeks at a town hall, for the demo: clerks work on cases and read citizens' e-Box messages.
//! One night, one of them goes through one citizen's messages, and destroys a case.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::sample::personal_number;

pub const DAYS: i64 = 21;
/// The citizen whose messages are read that night.
pub const CITIZEN: u64 = 7;
const CLERKS: [&str; 4] = ["clerk-11", "clerk-12", "clerk-13", "clerk-14"];
const INCIDENT_DAY: i64 = DAYS - 5;

/// The events of two trails.
#[derive(Default)]
pub struct Story {
    /// For the `zgw` profile.
    pub cases: Vec<String>,
    /// For the `ebox` profile.
    pub messages: Vec<String>,
}

/// One clerk's sitting, whose events share a correlation id.
struct Sitting {
    clerk: &'static str,
    citizen: u64,
    time: Timestamp,
    trace: String,
    case: String,
}

fn uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

impl Sitting {
    fn new(clerk: &'static str, citizen: u64, time: Timestamp) -> Self {
        Self { clerk, citizen, time, trace: format!("{:032x}", fastrand::u128(1..)), case: uuid() }
    }

    fn tick(&mut self) -> String {
        self.time += SignedDuration::from_secs(fastrand::i64(5..60));
        self.time.to_string()
    }

    fn change(&mut self, action: &str, result: u16) -> String {
        let (url, name) = (
            format!("https://cases.example/api/v1/zaken/{}", self.case),
            format!("CASE-{}", &self.case[..4]),
        );
        let state = |status| json!({"identificatie": name, "omschrijving": "Building permit", "status": status});
        let entry = json!({
            "uuid": uuid(), "bron": "ZRC", "applicatieId": "front-desk", "requestId": self.trace,
            "gebruikersId": self.clerk, "gebruikersWeergave": format!("Test {}", self.clerk),
            "actie": action, "resultaat": result, "resource": "zaak", "hoofdObject": url, "resourceUrl": url,
            "resourceWeergave": name, "aanmaakdatum": self.tick(),
            "wijzigingen": {
                "oud": (action != "create").then(|| state("received")),
                "nieuw": (action != "destroy").then(|| state(if action == "create" { "received" } else { "in review" })),
            },
        });
        entry.to_string()
    }

    fn read(&mut self, number: u64) -> String {
        let message = format!("m{}", 100 * self.citizen + number);
        let call = json!({
            "TIMESTAMP": self.tick(), "CLIENT_ID": self.clerk, "traceparent": format!("00-{}-{:016x}-01", self.trace, fastrand::u64(1..)),
            "API_CALL_REQUEST_METHOD": "GET", "API_CALL_REQUEST_URL": format!("/ebox/messages/{message}"), "API_CALL_RESPONSE_CODE": 200,
            "API_CALL_DETAILS": {"messageId": message, "recipient": {"ssin": personal_number(self.citizen)}},
        });
        call.to_string()
    }
}

impl Story {
    /// It ends before `now`.
    pub fn new(now: Timestamp) -> Self {
        let midnight = now - SignedDuration::from_secs(now.as_second() % 86_400 + DAYS * 86_400);
        let at =
            |day: i64, minutes: i64| midnight + SignedDuration::from_mins(day * 1440 + minutes);
        let mut story = Self::default();
        for (day, turn) in (0..DAYS).flat_map(|day| (0..8).map(move |turn| (day, turn))) {
            let time = at(day, 8 * 60 + 60 * turn + fastrand::i64(0..45));
            let mut sitting =
                Sitting::new(CLERKS[fastrand::usize(..CLERKS.len())], fastrand::u64(..60), time);
            story.messages.push(sitting.read(fastrand::u64(..3)));
            story.cases.push(sitting.change("create", 201));
            story
                .cases
                .push(sitting.change("update", if fastrand::u8(..12) == 0 { 409 } else { 200 }));
        }
        let mut night = Sitting::new(CLERKS[2], CITIZEN, at(INCIDENT_DAY - 3, 10 * 60));
        story.cases.push(night.change("create", 201));
        night = Sitting {
            case: night.case,
            ..Sitting::new(CLERKS[2], CITIZEN, at(INCIDENT_DAY, 2 * 60))
        };
        story.messages.extend((0..40).map(|number| night.read(number)));
        for (action, result) in [("update", 403), ("update", 403), ("destroy", 204)] {
            story.cases.push(night.change(action, result));
        }
        story
    }
}
