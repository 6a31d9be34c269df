//! The `sealtrail` command: it parses arguments, loads settings, wires the crates and prints.

mod access;
mod cli;
mod commands;
mod failure;
mod sample;
mod settings;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    match cli.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
