//! The command line. Results go to stdout and all else to stderr; a failure exits non-zero with its cause.

mod arguments;
mod backup;
mod bench;
mod demo;
mod export;
mod load;
mod output;
mod sql;
mod status;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use ticklane_connectors::io_error;
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::graph::Plan;
use tokio::signal::unix::{SignalKind, signal};

use self::arguments::{Arguments, Command};
use self::output::{Printer, note};
use crate::client::Client;
use crate::cluster::Role;
use crate::server::{Script, Server};
use crate::settings::Settings;

/// SQL is planned by recursion, as deep as the parser's limit allows.
const STACK_BYTES: usize = 32 << 20;
/// A user's source or sink may be stuck in a call, and must not keep the process alive.
const EXIT_TIME_MAX: Duration = Duration::from_secs(1);

pub fn main(plan: Result<Plan>) -> ExitCode {
    let arguments = Arguments::parse();
    let plan = plan.and_then(|plan| ticklane_sql::check_functions(plan.functions()).map(|()| plan));
    let command = move || {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
        let outcome = runtime.block_on(dispatch(arguments, plan));
        runtime.shutdown_timeout(EXIT_TIME_MAX);
        Ok(outcome)
    };
    let thread = std::thread::Builder::new().name("command".into()).stack_size(STACK_BYTES).spawn(command);
    let outcome = thread.and_then(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    let outcome = outcome.unwrap_or_else(|error| Err(err!(Io, "cannot start: {error}")));
    match outcome {
        Err(error) if !output::is_closed_pipe(&error) => {
            note(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

async fn dispatch(arguments: Arguments, plan: Result<Plan>) -> Result<()> {
    let table = arguments.table()?;
    let (settings, printer) = (table.settings()?, || Printer::new(arguments.format.unwrap_or_default(), false));
    start_logging(&settings);
    let connect = || Client::connect(&settings);
    match arguments.command {
        Command::Demo => demo::demo(settings, &mut printer()?).await,
        Command::Run { script, .. } => serve(settings, None, plan?, script.as_deref()).await,
        Command::Coordinator(_) => serve(settings, Some(Role::Coordinator), Plan::default(), None).await,
        Command::Proxy(_) => serve(settings, Some(Role::Proxy), Plan::default(), None).await,
        Command::Worker { script, .. } => serve(settings, Some(Role::Worker), plan?, script.as_deref()).await,
        Command::Sql(sql) => sql::sql(&settings, sql, arguments.format).await,
        Command::Load(load) => load::load(&connect().await?, load).await,
        Command::Tail { collection } => {
            let changes = connect().await?.tail(&collection).await?;
            interrupted_or(printer()?.follow(changes)).await?.unwrap_or(Ok(()))
        }
        Command::Status => status::print(Client::status_from(&settings).await?, &mut printer()?),
        Command::Backup { to } => backup::backup(&connect().await?, &to, &settings, &mut printer()?).await,
        Command::Restore(restore) => backup::restore(restore, &settings, &mut printer()?).await,
        Command::Verify(verify) => backup::verify(verify, settings, &mut printer()?).await,
        Command::Bench(bench) => {
            let measured = interrupted_or(bench::bench(&table, bench, &mut printer()?)).await?;
            measured.unwrap_or_else(|| Err(err!(Unavailable, "the benchmark was interrupted")))
        }
        Command::Completions { shell } => {
            // A user's program has these commands under its own name.
            let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
            let (name, mut script) = (program.file_name().unwrap_or_default().to_string_lossy(), Vec::new());
            clap_complete::generate(shell, &mut Arguments::command(), name, &mut script);
            output::print(&script)
        }
    }
}

/// A program that has set up tracing for itself keeps its own.
fn start_logging(settings: &Settings) {
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // Its report of a failed write would panic when stderr is a file on a full disk.
    let logs = logs.with_max_level(settings.log_level).log_internal_errors(false);
    _ = if settings.logs_json { logs.json().flatten_event(true).try_init() } else { logs.try_init() };
}

/// Ends at the first Ctrl-C or SIGTERM after it was made.
fn interruption() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|error| err!(Io, "cannot listen for signals: {error}"));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// The result of `work`, or `None` if Ctrl-C or SIGTERM comes first.
async fn interrupted_or<T>(work: impl Future<Output = T>) -> Result<Option<T>> {
    let interruption = interruption()?;
    tokio::select! {
        result = work => Ok(Some(result)),
        () = interruption => Ok(None),
    }
}

/// A file of text, less the byte order mark that some editors put first.
fn read_text(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path).map_err(io_error("read", path))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Runs one role of a cluster, or all roles on a data folder, until it is told to stop.
async fn serve(settings: Settings, role: Option<Role>, plan: Plan, script: Option<&Path>) -> Result<()> {
    if role.is_none() && settings.etcd.is_some() {
        bail!(
            Invalid,
            "`run` keeps its state in the data folder; with --etcd, start a coordinator, a proxy and a worker"
        );
    }
    let script = script.map(|path| Script::parse(path.display().to_string(), &read_text(path)?)).transpose()?;
    let what = match role {
        Some(role) => format!("{} of cluster {}", role.name(), settings.cluster),
        None => {
            format!("{}, data in {}", crate::proxy::count(settings.workers as u64, "worker"), settings.data.display())
        }
    };
    let (interruption, logs_json) = (interruption()?, settings.logs_json);
    let announce = |state, address| match format!("Ticklane is {state} on {address} ({what})") {
        line if logs_json => tracing::info!("{line}"),
        line => note(line),
    };
    tokio::pin!(interruption);
    let server = tokio::select! {
        server = Server::open(settings, role, plan, script) => server?,
        () = &mut interruption => return Ok(()),
    };
    let run = async {
        if role == Some(Role::Worker) {
            announce("listening", server.address);
        }
        server.run().await?;
        announce("ready", server.address);
        Err(server.failure().await)
    };
    let outcome = tokio::select! {
        failed = run => failed,
        () = interruption => Ok(()),
    };
    server.stop().await;
    outcome
}
