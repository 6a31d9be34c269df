//! A report as a zip file: a page that a person can read and print, and the same as JSON.

use std::io::{self, Seek, Write};

use sealtrail_profile::json::{Parser, Value};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::{Entry, Opening, Others, Report, Role};
use crate::output::printable;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Your data in our audit trails</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #111; background: #fff }
article { border-top: 1px solid #888; break-inside: avoid }
h3 { font-size: 1rem; margin: .7rem 0 .2rem }
p, h3, th, td { overflow-wrap: anywhere; unicode-bidi: isolate }
article p { margin: .2rem 0; color: #444 }
table { border-collapse: collapse; width: 100%; table-layout: fixed; font-size: .85rem; margin-bottom: .7rem }
th, td { text-align: left; vertical-align: top; padding: .05rem .6rem .05rem 0 }
article th { width: 40%; font-weight: normal; color: #444 }
strong { color: #8a3b00 }
</style>
<main>
<h1>Your data in our audit trails</h1>
"#;

/// Text as HTML that shows just that text.
fn text(plain: &str) -> String {
    printable(plain).replace('&', "&amp;").replace('<', "&lt;")
}

fn clock(time: &str) -> String {
    time.get(..19).unwrap_or(time).replace('T', " ")
}

/// Adds a row for each field in a value.
fn fields(path: &str, value: Value<'_>, out: &mut String) {
    let Some((bracket, _)) = value.brackets() else {
        let value = value.text().unwrap_or("none".into());
        let name = if path.is_empty() { "message" } else { path };
        return *out += &format!("<tr><th>{}<td>{}\n", text(name), text(&value));
    };
    for (place, child) in (1..).zip(value.children()) {
        let name = if bracket == '[' { format!("{place}").into() } else { child.key() };
        let joint = if path.is_empty() { "" } else { " › " };
        fields(&format!("{path}{joint}{name}"), child, out);
    }
}

impl Entry {
    fn html(&self, parser: &mut Parser) -> String {
        let role = match self.role {
            Role::Subject => "It is about you.",
            Role::Actor => "You did this.",
            Role::Related => "It belongs with an event that is about you.",
        };
        let caution = match self.others {
            Others::Withheld => "Its details are withheld, as they may be about someone else.",
            _ if self.erased => "Its details have been erased.",
            Others::Flagged => "It may name someone else too.",
            Others::None => "",
        };
        let outcome = self.outcome.as_ref().map(|it| format!(" Result: {}.", text(it)));
        let mut rows = String::new();
        if let Some(Ok(event)) = self.event.as_ref().map(|it| parser.parse(it.get().as_bytes())) {
            fields("", event, &mut rows);
        }
        format!(
            "<article>\n<h3>{}</h3>\n<p>{}, in {}. {role}{} <strong>{caution}</strong></p>\n<table>\n{rows}</table>\n</article>\n",
            text(&self.sentence),
            clock(&self.time),
            text(&self.trail),
            outcome.unwrap_or_default(),
        )
    }
}

impl Opening {
    fn html(&self) -> String {
        let [who, reason] =
            [&self.who, &self.reason].map(|it| text(it.as_deref().unwrap_or("not given")));
        format!("<tr><td>{}<td>{who}<td>{reason}\n", clock(&self.time))
    }
}

impl Report {
    /// How many events it has.
    pub fn events(&self) -> usize {
        self.events.len()
    }

    /// How many of them are revealed, and may have other people's data in them.
    pub fn flagged(&self) -> usize {
        self.events.iter().filter(|entry| entry.others == Others::Flagged).count()
    }

    fn write_page(&self, out: &mut impl Write) -> io::Result<()> {
        let (subject, trails) = (text(&self.subject), text(&self.trails.join(", ")));
        writeln!(
            out,
            "{HEAD}<p>On {}, we searched these trails for {subject}: {trails}. Times are UTC. A name that starts with p_ or s_ stands in for a value that is not shown.</p>",
            self.made_at.strftime("%Y-%m-%d")
        )?;
        self.caveats
            .iter()
            .try_for_each(|it| writeln!(out, "<p><strong>{}</strong></p>", text(it)))?;
        writeln!(out, "<h2>Who has opened your data: {} times</h2>", self.opened_by.len())?;
        if !self.opened_by.is_empty() {
            let rows: String = self.opened_by.iter().map(Opening::html).collect();
            writeln!(out, "<table>\n<tr><th>When<th>Who<th>Why\n{rows}</table>")?;
        }
        writeln!(out, "<h2>Your events: {}</h2>", self.events.len())?;
        let mut parser = Parser::default();
        self.events.iter().try_for_each(|it| out.write_all(it.html(&mut parser).as_bytes()))?;
        writeln!(out, "</main>\n</html>")
    }

    /// Writes `report.html` and `report.json` into a zip file.
    pub fn write(&self, out: impl Write + Seek) -> io::Result<()> {
        let (mut zip, options) =
            (ZipWriter::new(out), SimpleFileOptions::default().unix_permissions(0o600));
        zip.start_file("report.html", options)?;
        self.write_page(&mut zip)?;
        zip.start_file("report.json", options)?;
        zip.write_all(printable(&serde_json::to_string(self)?).as_bytes())?;
        zip.finish()?.flush()
    }
}
