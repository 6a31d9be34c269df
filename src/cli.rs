//! The commands, and the options that they share.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    acknowledge, anchor, custody, demo, doctor, evidence, import, index, ingest, init, keys,
    personal, profile, prove, query, send, serve, service, sql, verify,
};
use crate::failure::Outcome;
use crate::settings::Settings;
use crate::terminal::{self, LogFormat};

const EXIT_CODES: &str = "Exit codes: 0 done; 1 the evidence or some input is bad; 2 wrong call or settings; \
                          3 could not check or reach something.";

/// An audit pipeline that proves who did what, that nothing is missing or altered, and that
/// personal data stayed private.
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The settings file
    #[arg(
        long,
        global = true,
        env = "SEALTRAIL_CONFIG",
        value_name = "FILE",
        help_heading = "Global options"
    )]
    config: Option<PathBuf>,
    /// Where the archive and the keys live, unless the settings say otherwise
    #[arg(
        long,
        global = true,
        env = "SEALTRAIL_DIR",
        default_value = "./sealtrail-data",
        help_heading = "Global options"
    )]
    dir: PathBuf,
    /// How to write logs
    #[arg(
        long,
        global = true,
        env = "SEALTRAIL_LOG_FORMAT",
        default_value = "text",
        help_heading = "Global options"
    )]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Take made-up events through the whole pipeline, with no set-up
    Demo(demo::Args),
    /// Archive files without a broker. Safe to repeat
    Import(import::Args),
    /// Make the keys, the topics and the bucket. Safe to repeat
    Init,
    /// Send files or standard input to Kafka
    Send(send::Args),
    /// Run the service that takes events over HTTP
    Ingest(ingest::Args),
    /// Run the service that turns raw events into sealed records
    Assemble(service::Args),
    /// Run the service that writes records to the archive
    Archive(service::Args),
    /// Bring the index up to date, which makes searches fast. Safe to repeat
    Index(index::Args),
    /// Put the new segments on record, and show that to witnesses and time authorities. Safe to repeat
    Anchor(anchor::Args),
    /// Search the archive
    Query(query::Args),
    /// Check that nothing is missing or altered
    Verify(verify::Args),
    /// Put on record that the gaps and junk which `verify` reports are known
    Acknowledge(acknowledge::Args),
    /// Write one event's evidence, which anyone with the public key can check
    Prove(prove::Args),
    /// Write the records of a search and their proofs to a zip file, for an outsider
    Evidence(evidence::Args),
    /// Write what the trails hold about one person, and who has opened it, to a zip file
    AccessRequest(personal::Args),
    /// Run the read-only HTTP API and the viewer
    Serve(serve::Args),
    /// Print table and view definitions for an SQL engine
    Sql(sql::Args),
    /// Print what a value is stored as, for use in SQL
    Pseudonym(sql::PseudonymArgs),
    /// Destroy a subject's key, so that its rows can never be read again
    Erase(custody::EraseArgs),
    /// Place, release and list legal holds
    #[command(subcommand)]
    Hold(custody::HoldArgs),
    /// Remove the segments whose retention has ended, or extend it
    Expire(custody::ExpireArgs),
    /// Archive the rejected events that the trail's profile now accepts. Safe to repeat
    Replay(custody::ReplayArgs),
    /// List, rotate, revoke and export keys
    #[command(subcommand)]
    Keys(keys::Args),
    /// Check the brokers, topics, bucket, keys and clock, and say how to mend what is wrong
    Doctor,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Look at profiles, and try one on a file
    #[command(subcommand)]
    Profile(profile::Args),
}

impl Cli {
    pub fn run(self) -> Outcome {
        let is_service = matches!(
            self.command,
            Command::Assemble(_) | Command::Archive(_) | Command::Ingest(_) | Command::Serve(_)
        );
        terminal::start_logging(self.log_format, is_service);
        let settings = Arc::new(Settings::load(self.config.as_deref(), &self.dir)?);
        match self.command {
            Command::Demo(args) => demo::run(Arc::unwrap_or_clone(settings), &args),
            Command::Import(args) => import::run(&settings, &args),
            Command::Index(args) => index::run(&settings, &args),
            Command::Anchor(args) => anchor::run(&settings, &args),
            Command::Evidence(args) => evidence::run(&settings, &args),
            Command::AccessRequest(args) => personal::run(&settings, &args),
            Command::Ingest(args) => ingest::run(&settings, &args),
            Command::Init => init::run(&settings),
            Command::Send(args) => send::run(&settings, &args),
            Command::Assemble(args) => service::run_assembler(&settings, &args),
            Command::Archive(args) => service::run_archiver(&settings, &args),
            Command::Query(args) => query::run(&settings, &args),
            Command::Acknowledge(args) => acknowledge::run(&settings, &args),
            Command::Prove(args) => prove::run(&settings, &args),
            Command::Serve(args) => serve::run(&settings, &args),
            Command::Sql(args) => sql::run(&settings, &args),
            Command::Pseudonym(args) => sql::pseudonym(&settings, &args),
            Command::Erase(args) => custody::erase(&settings, &args),
            Command::Hold(args) => custody::hold(&settings, &args),
            Command::Expire(args) => custody::expire(&settings, &args),
            Command::Replay(args) => custody::replay(&settings, &args),
            Command::Keys(args) => keys::run(&settings, &args),
            Command::Doctor => doctor::run(&settings),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "sealtrail", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
            Command::Profile(args) => profile::run(&settings, &args),
            Command::Verify(args) => verify::run(&settings, &args),
        }
    }
}
