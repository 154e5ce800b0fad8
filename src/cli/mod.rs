//! The command line. Results go to stdout and everything else to stderr. A failure prints its cause and exits non-zero.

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
use std::time::Duration;

use clap::{CommandFactory, Parser};
use ticklane_core::{Result, err};
use ticklane_dataflows::graph::Plan;

use self::arguments::{Arguments, Command};
use self::output::{Printer, note};
use self::serve::serve;
use self::signals::unless_interrupted;
use crate::client::Client;
use crate::cluster::Role;
use crate::settings::Settings;

/// Planning SQL recurses as deep as the parser's nesting limit allows, so every thread gets a large stack.
const STACK_BYTES: usize = 32 << 20;
/// A user's source or sink may be stuck in a call, and must not keep the process alive.
const RUNTIME_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

pub fn main(plan: Result<Plan>) -> ExitCode {
    let arguments = Arguments::parse();
    let plan = plan.and_then(|plan| ticklane_sql::check_functions(plan.functions()).map(|()| plan));
    match run_command(arguments, plan).unwrap_or_else(|error| Err(err!(Io, "cannot start: {error}"))) {
        Err(error) if !output::is_closed_pipe(&error) => {
            note(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Runs the command on a new thread and runtime. The outer error is a failure to start those.
fn run_command(arguments: Arguments, plan: Result<Plan>) -> std::io::Result<Result<()>> {
    let command = move || {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
        let outcome = runtime.block_on(dispatch(arguments, plan));
        runtime.block_on(ticklane_connectors::finish_computing(RUNTIME_SHUTDOWN_TIMEOUT));
        runtime.shutdown_timeout(RUNTIME_SHUTDOWN_TIMEOUT);
        Ok(outcome)
    };
    let thread = std::thread::Builder::new().name("command".into()).stack_size(STACK_BYTES).spawn(command)?;
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

async fn dispatch(arguments: Arguments, plan: Result<Plan>) -> Result<()> {
    let layers = arguments.settings_layers()?;
    let settings = layers.settings()?;
    start_logging(&settings);
    let printer = || Printer::new(arguments.format.unwrap_or_default(), false);
    let connect = || Client::connect(&settings);
    match arguments.command {
        Command::Demo => demo::demo(settings, &mut printer()?).await,
        Command::New(arguments) => new::create_project(arguments),
        Command::Run { script, .. } => serve(settings, None, plan?, script.as_deref()).await,
        Command::Coordinator(_) => serve(settings, Some(Role::Coordinator), Plan::default(), None).await,
        Command::Proxy(_) => serve(settings, Some(Role::Proxy), Plan::default(), None).await,
        Command::Worker { script, .. } => serve(settings, Some(Role::Worker), plan?, script.as_deref()).await,
        Command::Sql(sql) => sql::sql(&settings, sql, arguments.format).await,
        Command::Load(load) => load::load(&connect().await?, load).await,
        Command::Tail { collection } => {
            let changes = connect().await?.tail(&collection).await?;
            unless_interrupted(printer()?.follow(changes)).await?.unwrap_or(Ok(()))
        }
        Command::Status => status::print(Client::status_from_any(&settings).await?, &mut printer()?),
        Command::Backup { to } => backup::backup(&connect().await?, &to, &settings, &mut printer()?).await,
        Command::Restore(restore) => backup::restore(restore, &settings, &mut printer()?).await,
        Command::Verify(verify) => backup::verify(verify, settings, &mut printer()?).await,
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
