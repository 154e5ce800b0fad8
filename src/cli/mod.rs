//! The command line. Results go to stdout and everything else to stderr. A failure prints its cause and exits non-zero.

mod apply;
mod arguments;
mod backup;
mod bench;
mod demo;
mod export;
mod load;
mod new;
mod output;
mod serve;
mod server_flags;
mod signals;
mod sql;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use ticklane_core::{Result, err};
use ticklane_dataflows::graph::Plan;

use self::arguments::{Arguments, Command};
use self::output::{Printer, note};
use self::serve::serve;
use self::signals::unless_interrupted;
use crate::client::FlightClient;
use crate::cluster::Role;
use crate::runtime;
use crate::settings::Settings;

pub fn main(plan: Result<Plan>) -> ExitCode {
    let arguments = Arguments::parse();
    match runtime::on_own_thread("command", || runtime::block_on(dispatch(arguments, plan))?) {
        Err(error) if !output::is_closed_pipe(&error) => {
            note(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

async fn dispatch(arguments: Arguments, plan: Result<Plan>) -> Result<()> {
    let layers = arguments.settings_layers()?;
    let settings = layers.settings()?;
    start_logging(&settings);
    let printer = || Printer::new(arguments.format.unwrap_or_default(), false);
    let connect = || FlightClient::connect(&settings);
    match arguments.command {
        Command::Demo => demo::demo(settings, &mut printer()?).await,
        Command::New(arguments) => new::create_project(arguments),
        Command::Run { script, .. } => serve(settings, None, plan?, script.as_deref()).await,
        Command::Coordinator(_) => serve(settings, Some(Role::Coordinator), Plan::default(), None).await,
        Command::Proxy(_) => serve(settings, Some(Role::Proxy), Plan::default(), None).await,
        Command::Worker { script, .. } => serve(settings, Some(Role::Worker), plan?, script.as_deref()).await,
        Command::Sql(sql) => sql::sql(&settings, sql, arguments.format).await,
        Command::Apply(apply) => {
            let applied = unless_interrupted(apply::apply(&connect().await?, apply, &mut printer()?)).await?;
            applied
                .unwrap_or_else(|| Err(err!(Unavailable, "interrupted; builds go on, and another apply does the rest")))
        }
        Command::Load(load) => load::load(&connect().await?, load).await,
        Command::Tail { collection } => {
            let changes = connect().await?.tail(&collection).await?;
            unless_interrupted(printer()?.follow(changes)).await?.unwrap_or(Ok(()))
        }
        Command::Status => status::print(FlightClient::status_from_any(&settings).await?, &mut printer()?),
        Command::Backup { to } => backup::backup(&connect().await?, &to, &settings, &mut printer()?).await,
        Command::Restore(restore) => backup::restore(restore, &settings, &mut printer()?).await,
        Command::Verify(verify) => {
            let functions = plan.as_ref().map_or(&[][..], Plan::functions);
            backup::verify(verify, settings, functions, &mut printer()?).await
        }
        Command::Bench(bench) => {
            let measured = unless_interrupted(bench::bench(&layers, bench, &mut printer()?)).await?;
            measured.unwrap_or_else(|| Err(err!(Unavailable, "the benchmark was interrupted")))
        }
        Command::Completions { shell } => {
            // A user's program has these commands under its own name.
            let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
            let name = program.file_name().unwrap_or_default().to_string_lossy();
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), name, &mut script);
            output::print(&script)
        }
    }
}

/// Logs to stderr, unless the user's program has already installed a tracing subscriber.
fn start_logging(settings: &Settings) {
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // The subscriber's own report of a failed write would panic when stderr is a file on a full disk.
    let logs = logs.with_max_level(settings.log_level).log_internal_errors(false);
    _ = if settings.logs_json { logs.json().flatten_event(true).try_init() } else { logs.try_init() };
}
