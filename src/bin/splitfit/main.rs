//! The `splitfit` command: files in, a certified fit out.
//!
//! Imports point one way: from `commands` to `output`, `input`, `args` and `formula` in turn, and from all to the files beside this one.

mod allocator;
mod args;
mod commands;
mod console;
mod failure;
mod files;
mod formula;
mod input;
mod output;
mod synthetic;

use std::process::ExitCode;

use args::{Cli, Command};
use clap::{CommandFactory, Parser};
use commands::{bench, demo, devices, fit, predict, reconstruct};

/// Returns whether every fit that was made has a certificate.
fn run(command: Command) -> failure::Result<bool> {
    match command {
        Command::Fit(model) => fit::run(&model),
        Command::Predict(options) => predict::run(&options).map(|()| true),
        Command::Reconstruct(options) => reconstruct::run(&options),
        Command::Demo { place, json, report } => demo::run(&place, json, report.as_deref()),
        Command::Devices { json } => devices::run(json).map(|()| true),
        Command::Bench(options) => bench::run(&options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "splitfit", &mut script);
            console::print(|out| out.write_all(&script)).map(|()| true)
        }
    }
}

/// Under a limit on memory or processes this can fail, and rayon would panic at its first use.
fn start_threads() -> failure::Result<()> {
    rayon::ThreadPoolBuilder::new().build_global().or_else(|error| {
        failure::refuse!(
            "threads cannot be started ({error}); raise the limit on memory, or set RAYON_NUM_THREADS=1"
        )
    })
}

fn main() -> ExitCode {
    allocator::keep_freed_memory();
    // On a server, Mesa's search for a display prints errors unless this variable names something.
    if cfg!(target_os = "linux") && std::env::var_os("XDG_RUNTIME_DIR").is_none() {
        // SAFETY: no other thread exists yet, so nothing can be reading the environment.
        unsafe { std::env::set_var("XDG_RUNTIME_DIR", "/nonexistent") };
    }
    // Whatever the library warns of is also among a fit's notes, so logging is off unless RUST_LOG asks.
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off")).init();
    let command = Cli::parse().command;
    match start_threads().and_then(|()| run(command)) {
        Ok(certified) => ExitCode::from(u8::from(!certified)),
        Err(failure) => {
            console::tell("error", &failure);
            ExitCode::from(failure.exit_code())
        }
    }
}
