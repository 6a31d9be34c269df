//! The page of a package. The check makes it again and compares, so any change to its text is a new
//! format of package.

use std::collections::BTreeMap;

use sealtrail_evidence::cosignature::Cosignature;
use sealtrail_evidence::timestamp::Stamp;
use sealtrail_profile::json::{Parser, Value};
use sealtrail_schemas::time;

use super::check::{Findings, Values};
use super::lines::{AnchorProof, Manifest, Searched};
use crate::View;
use crate::output::printable;

const MOST_EVENTS: usize = 1000;
/// An event's fields are cut off after this much of the page.
const MOST_EVENT_BYTES: usize = 16 << 10;
const MOST_TEXT_CHARS: usize = 2000;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Audit evidence</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #111; background: #fff }
article { border-top: 1px solid #888; break-inside: avoid }
h3 { font-size: 1rem; margin: .7rem 0 .3rem }
table { border-collapse: collapse; width: 100%; table-layout: fixed; font-size: .85rem; margin-bottom: .7rem }
th, td { text-align: left; vertical-align: top; padding: .05rem .6rem .05rem 0; overflow-wrap: anywhere; unicode-bidi: isolate }
th { width: 36%; font-weight: normal; color: #444 }
tbody + tbody { border-top: 1px solid #ddd }
pre { white-space: pre-wrap }
</style>
<h1>Audit evidence</h1>
"#;

const HOW_TO_CHECK: &str = "<h2>Check it before you rely on it</h2>
<p>This page is only text. The proofs lie beside it in the zip file, and this command checks them, and that the page
agrees with them. It needs no network. Take the archive's public key, and the witnesses and time authorities of
your policy, from a source other than this package.</p>
<pre>sealtrail verify --evidence FILE.zip --public-key signing-1.pub --policy policy.toml</pre>
";

/// Text as HTML that shows just that text.
fn text(plain: &str) -> String {
    let end = plain.char_indices().nth(MOST_TEXT_CHARS).map_or(plain.len(), |(end, _)| end);
    let shown = printable(&plain[..end]).replace('&', "&amp;").replace('<', "&lt;");
    shown + if end < plain.len() { " <i>(the rest is in events.jsonl)</i>" } else { "" }
}

fn row(name: &str, value: &str) -> String {
    format!("<tr><th>{}<td>{}\n", text(name), text(value))
}

/// Adds a row for each field in a value, while there is room.
fn fields(path: &str, value: Value<'_>, out: &mut String) {
    let children = value.children().enumerate();
    let mut children = children.filter(|_| value.brackets().is_some()).peekable();
    if children.peek().is_none() && !path.is_empty() {
        *out += &row(path, &value.text().unwrap_or(value.raw().into()));
    }
    for (place, child) in children {
        let path = match value.brackets() {
            _ if out.len() > MOST_EVENT_BYTES => return,
            Some(('[', _)) => format!("{path}[{place}]"),
            _ if path.is_empty() => child.key().into_owned(),
            _ => format!("{path}.{}", child.key()),
        };
        fields(&path, child, out);
    }
}

/// What a segment's anchors are said to have been answered, in words.
pub(super) struct Said(String);

impl Said {
    pub fn of(anchors: &[AnchorProof]) -> Self {
        let mut earliest = BTreeMap::new();
        for anchor in anchors {
            let cosigned = anchor.cosignatures.iter().filter_map(|line| Cosignature::parse(line));
            let stamped = anchor.timestamps.iter().filter_map(|stamp| Stamp::parse(&stamp.0));
            let stamped = stamped.map(|stamp| ("a time authority".to_owned(), stamp.at));
            for (who, at) in
                cosigned.map(|it| (format!("the witness {}", it.name), it.at)).chain(stamped)
            {
                earliest.entry(who).and_modify(|first| *first = at.min(*first)).or_insert(at);
            }
        }
        let words: Vec<_> = earliest.iter().map(|(who, at)| format!("{at}, says {who}")).collect();
        Self(match words.is_empty() {
            false => words.join("; "),
            true if anchors.is_empty() => "not shown: it is not anchored".into(),
            true => "not shown: no outside party has answered for it".into(),
        })
    }
}

/// The earliest events so far, by their time and their place in the package.
#[derive(Default)]
pub(super) struct Page {
    events: BTreeMap<(i64, u64), String>,
    count: u64,
    parser: Parser,
}

impl Page {
    pub fn add(&mut self, view: &View<'_>, values: Option<Values>, Said(said): &Said) {
        let (record, place) = (&view.record, (view.record.time_stamp, self.count));
        self.count += 1;
        if self.events.len() == MOST_EVENTS && self.events.keys().next_back() < Some(&place) {
            return;
        }
        let state = match values {
            None => "none",
            Some(Values::Sealed) => "not revealed, and left out below",
            Some(Values::Proven) => "revealed, and proven by the record's own key",
            Some(Values::Unproven) => {
                "revealed, but ONLY THE OPERATOR'S WORD: the record is of format 1"
            }
            Some(Values::Erased) => "erased, says the operator",
        };
        let recorded = time::format(record.recorded_at);
        let facts = [
            ("Trail", Some(view.trail)),
            ("Id", Some(record.id)),
            ("Kind", Some(record.kind.name()).filter(|kind| *kind != "event")),
            ("Action", record.action),
            ("Outcome", record.outcome),
            ("Actor", record.actor),
            ("Subject", record.subject),
            ("Resource", record.resource),
            ("Source", record.source),
            ("Recorded at", Some(&recorded)),
            ("Existed by", Some(said)),
            ("Sealed values", Some(state)),
        ];
        let facts: String = facts.iter().filter_map(|(name, it)| Some(row(name, (*it)?))).collect();
        let (event, mut content) = (view.source().unwrap_or_default(), String::new());
        match self.parser.parse(event.as_bytes()) {
            Ok(event) if event.brackets().is_some() => fields("", event, &mut content),
            _ => content = row("Content", &event),
        }
        if content.len() > MOST_EVENT_BYTES {
            content += "<tr><th><td><i>(any further fields are in events.jsonl)</i>\n";
        }
        let (when, what) =
            (time::format(record.time_stamp), text(record.event_type.unwrap_or_default()));
        let html = format!(
            "<article>\n<h3>{when} {what}</h3>\n<table>\n<tbody>\n{facts}<tbody>\n{content}</table>\n</article>\n"
        );
        self.events.insert(place, html);
        if self.events.len() > MOST_EVENTS {
            self.events.pop_last();
        }
    }

    pub fn html(self, manifest: &Manifest, findings: &Findings) -> String {
        let Findings { records, proven, unproven, erased, unanchored, .. } = *findings;
        let item = |count: u64, words: &str| match count {
            0 => String::new(),
            _ => format!("<li>{}\n", words.replace('#', &count.to_string())),
        };
        let proves = [
            item(
                records,
                "These records, # in all, are in the operator's archive, and have not been altered since it signed them.",
            ),
            item(
                records - unanchored,
                "Where a record says \"existed by\", and your policy names that party, it existed just so by that time. The operator cannot have made it up or changed it later.",
            ),
            item(
                proven,
                "The revealed values are the ones that were sealed at the time (records: #).",
            ),
        ];
        let does_not = [
            item(
                1,
                "That no other records match. The operator chose these, and only a check of the whole archive shows that none is missing.",
            ),
            item(1, "That what a service reported is true."),
            item(unanchored, "The age of the records that are not anchored (records: #)."),
            item(
                unproven,
                "The revealed values of records of format 1. They are only the operator's word (records: #).",
            ),
            item(
                erased,
                "That the values which are said to be erased cannot be opened (records: #).",
            ),
            item(
                manifest.unread as u64,
                "Anything of the parts of the archive that the search could not read (parts: #).",
            ),
        ];
        let Searched { trails, columns, from, to } = &manifest.search;
        let search = [
            row("Made at", &format!("{:.0}", manifest.made_at)),
            row("Trails", &trails.join(", ")),
            row(
                "Searched by",
                &if columns.is_empty() { "time alone".into() } else { columns.join(", ") },
            ),
            row("From", from.as_deref().unwrap_or("the start")),
            row("To", to.as_deref().unwrap_or("the end")),
        ];
        let extent = match self.events.len() as u64 {
            shown if shown < records => {
                format!("These are the earliest {shown} of {records}; events.jsonl has them all.")
            }
            _ => "They are in the order in which they happened.".into(),
        };
        format!(
            "{HEAD}<h2>What this package proves</h2>\n<ul>\n{}</ul>\n<h2>What it does not prove</h2>\n<ul>\n{}</ul>\n\
             {HOW_TO_CHECK}<h2>The search, as the operator describes it</h2>\n<table>\n{}</table>\n\
             <h2>The records</h2>\n<p>{extent} Times are UTC. A name that starts with p_ or s_ is a pseudonym.</p>\n{}</html>\n",
            proves.concat(),
            does_not.concat(),
            search.concat(),
            self.events.into_values().collect::<String>()
        )
    }
}
