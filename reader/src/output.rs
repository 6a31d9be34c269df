//! Rows as text. Whatever an event holds stays text in a terminal and in a spreadsheet.

use std::borrow::Cow;
use std::io::{self, Write};

use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;

use crate::View;
use crate::counts::{Counts, Group};

/// A table takes its column widths from this many rows, and then streams.
const SAMPLE_ROWS: usize = 200;
const MOST_WIDTH: usize = 48;

/// A way to write rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Aligned columns, for people.
    Table,
    /// One record a line, as JSON.
    Jsonl,
    /// RFC 4180, with a header.
    Csv,
    /// One event a line, in its standard's own shape.
    Source,
}

/// Why a row was not written.
#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    /// The destination failed.
    #[error("cannot write the output: {0}")]
    Io(#[from] io::Error),
    /// The row is damaged.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
}

/// Characters that steer a terminal, or reorder the text around them.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Text with its unsafe characters as JSON escapes. Compact JSON keeps its meaning.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let escape = |character| {
        if is_unsafe(character) {
            format!("\\u{:04x}", character as u32)
        } else {
            character.to_string()
        }
    };
    text.chars().map(escape).collect::<String>().into()
}

/// A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
fn inert(cell: &str) -> String {
    let text = printable(cell);
    if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// Lines of aligned cells.
pub struct Table<W> {
    out: W,
    sample: Vec<Vec<String>>,
    /// Empty until the sample has been written.
    widths: Vec<usize>,
}

impl<W: Write> Table<W> {
    /// A table with this header.
    pub fn new(out: W, header: &[&str]) -> Self {
        Self {
            out,
            sample: vec![header.iter().map(|&name| name.to_owned()).collect()],
            widths: Vec::new(),
        }
    }

    /// Adds a line.
    pub fn row(&mut self, cells: &[&str]) -> io::Result<()> {
        self.sample.push(cells.iter().map(|cell| printable(cell).into_owned()).collect());
        if self.widths.is_empty() && self.sample.len() < SAMPLE_ROWS {
            Ok(())
        } else {
            self.write()
        }
    }

    fn write(&mut self) -> io::Result<()> {
        if let ([], [header, ..]) = (&self.widths[..], &self.sample[..]) {
            let width = |column: usize| {
                self.sample.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max()
            };
            self.widths = (0..header.len())
                .map(|column| width(column).unwrap_or(0).min(MOST_WIDTH))
                .collect();
        }
        for row in self.sample.drain(..) {
            let line: String = row
                .iter()
                .zip(&self.widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect();
            writeln!(self.out, "{}", line.trim_end())?;
        }
        Ok(())
    }

    /// Writes all that it holds, which settles the widths.
    pub fn flush(&mut self) -> io::Result<()> {
        self.write()?;
        self.out.flush()
    }

    /// Writes what is left.
    pub fn finish(mut self) -> io::Result<()> {
        self.flush()
    }
}

enum Target<W: Write> {
    Table(Table<W>),
    Csv(Box<csv::Writer<W>>),
    Jsonl(W),
    Source(W),
}

/// Writes rows in one format.
pub struct Output<W: Write>(Target<W>);

fn from_csv(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        _ => io::ErrorKind::InvalidData.into(),
    }
}

impl<W: Write> Output<W> {
    /// Starts the output.
    pub fn new(out: W, format: Format) -> io::Result<Self> {
        Ok(Self(match format {
            Format::Table => Target::Table(Table::new(
                out,
                &["TIME", "TRAIL", "TYPE", "OUTCOME", "ACTOR", "SUBJECT", "ID", "DETAILS"],
            )),
            Format::Jsonl => Target::Jsonl(out),
            Format::Source => Target::Source(out),
            Format::Csv => {
                let (mut csv, blank) = (
                    csv::Writer::from_writer(out),
                    View { trail: "", record: Record::default(), opened: None, erased: false },
                );
                csv.write_record(blank.fields().map(|(name, ..)| name)).map_err(from_csv)?;
                Target::Csv(Box::new(csv))
            }
        }))
    }

    /// Writes a row.
    pub fn write(&mut self, view: &View<'_>) -> Result<(), OutputError> {
        let record = &view.record;
        match &mut self.0 {
            Target::Jsonl(out) => writeln!(out, "{}", printable(&view.json()))?,
            Target::Source(_) if view.erased => {}
            Target::Source(out) => writeln!(out, "{}", printable(&view.source()?))?,
            Target::Csv(csv) => {
                csv.write_record(
                    view.fields().map(|(_, value, _)| inert(&value.unwrap_or_default())),
                )
                .map_err(from_csv)?;
            }
            Target::Table(table) => {
                let reason = if record.kind == Kind::Event { "" } else { record.action_data };
                let secrets = match &view.opened {
                    _ if record.secure.is_empty() => String::new(),
                    _ if view.erased => "(erased)".into(),
                    Some(_) => view.secure(),
                    None => format!("({} sealed)", record.secure.len()),
                };
                let [kind, outcome, actor, subject] =
                    [record.event_type, record.outcome, record.actor, record.subject]
                        .map(|cell| cell.unwrap_or("-"));
                let details = format!("{reason} {secrets}");
                table.row(&[
                    &time::format(record.time_stamp),
                    view.trail,
                    kind,
                    outcome,
                    actor,
                    subject,
                    record.id,
                    details.trim(),
                ])?;
            }
        }
        Ok(())
    }

    /// Writes all that it holds.
    pub fn flush(&mut self) -> io::Result<()> {
        match &mut self.0 {
            Target::Table(table) => table.flush(),
            Target::Csv(csv) => csv.flush(),
            Target::Jsonl(out) | Target::Source(out) => out.flush(),
        }
    }
}

/// Writes counts as a table, as CSV, or else as one JSON object a line.
pub fn write_counts(mut out: impl Write, counts: Counts, format: Format) -> io::Result<()> {
    let names = counts.by.names.clone();
    let header: Vec<_> = names.iter().map(String::as_str).chain(["count"]).collect();
    let groups = counts.finish().into_iter();
    match format {
        Format::Table => {
            let mut table = Table::new(out, &header);
            for Group { values, count } in groups {
                let (count, cells) =
                    (count.to_string(), values.iter().map(|it| it.as_deref().unwrap_or("-")));
                table.row(&cells.chain([count.as_str()]).collect::<Vec<_>>())?;
            }
            table.finish()
        }
        Format::Csv => {
            let mut csv = csv::Writer::from_writer(out);
            csv.write_record(header.into_iter().map(inert)).map_err(from_csv)?;
            for Group { values, count } in groups {
                let cells = values.iter().map(|it| inert(it.as_deref().unwrap_or_default()));
                csv.write_record(cells.chain([count.to_string()])).map_err(from_csv)?;
            }
            csv.flush()
        }
        Format::Jsonl | Format::Source => {
            for group in groups {
                writeln!(out, "{}", printable(&group.json(&names).to_string()))?;
            }
            out.flush()
        }
    }
}
