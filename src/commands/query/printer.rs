//! Rows on standard output.

use std::io::{self, BufWriter, StdoutLock};

use sealtrail_reader::output::{Format, Output, Table};
use sealtrail_reader::told::Teller;
use sealtrail_reader::{ReadingKeys, View};
use sealtrail_schemas::time;

use crate::failure::Outcome;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum FormatChoice {
    /// Aligned columns
    Table,
    /// One sentence a line: who did what to what
    Text,
    /// One record a line
    Jsonl,
    /// Safe to open in a spreadsheet
    Csv,
    /// One event a line, in its standard's own shape
    Source,
}

impl From<FormatChoice> for Format {
    fn from(choice: FormatChoice) -> Self {
        match choice {
            FormatChoice::Table | FormatChoice::Text => Self::Table,
            FormatChoice::Jsonl => Self::Jsonl,
            FormatChoice::Csv => Self::Csv,
            FormatChoice::Source => Self::Source,
        }
    }
}

type Out = BufWriter<StdoutLock<'static>>;

pub enum Printer<'a> {
    Records(Output<Out>),
    Sentences(Table<Out>, Teller<'a>),
}

impl<'a> Printer<'a> {
    pub fn new(format: FormatChoice, keys: &'a ReadingKeys) -> Outcome<Self> {
        let out = BufWriter::new(io::stdout().lock());
        Ok(match format {
            FormatChoice::Text => Self::Sentences(
                Table::new(out, &["TIME", "TRAIL", "OUTCOME", "WHAT"]),
                Teller::new(keys),
            ),
            other => Self::Records(Output::new(out, other.into())?),
        })
    }

    pub fn write(&mut self, view: &View<'_>) -> Outcome {
        match self {
            Self::Records(output) => Ok(output.write(view)?),
            Self::Sentences(table, teller) => {
                let (told, time) = (teller.tell(view)?, time::format(view.record.time_stamp));
                let text = told.text() + if view.erased { " (erased)" } else { "" };
                Ok(table.row(&[
                    &time,
                    view.trail,
                    told.ending.or(view.record.outcome).unwrap_or("-"),
                    &text,
                ])?)
            }
        }
    }

    pub fn flush(&mut self) -> Outcome {
        match self {
            Self::Records(output) => Ok(output.flush()?),
            Self::Sentences(table, _) => Ok(table.flush()?),
        }
    }
}
