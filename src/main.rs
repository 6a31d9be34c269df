//! The `sealtrail` command: it parses arguments, loads settings, wires the crates and prints.

mod access;
mod cli;
mod commands;
mod draft;
mod failure;
mod sample;
mod settings;
mod story;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

fn main() -> ExitCode {
    // Started this way, OpenSSL frees nothing at exit, when a failed producer may still be using it.
    #[cfg(feature = "tls")]
    openssl_sys::init();
    // For HTTPS. It fails only if one has been chosen already.
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, and AWS-LC is slow to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    // Subject keys take hundreds of connections for each thread, and the usual soft limit is 1,024.
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let cli = cli::Cli::parse();
    match cli.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
