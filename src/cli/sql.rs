//! `ticklane sql`: a script as one request, or a prompt with history.

use std::io::{IsTerminal, stdin};
use std::path::{Path, PathBuf};

use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use ticklane_connectors::io_error;
use ticklane_core::{Result, err};

use super::export::Export;
use super::output::{Format, Printer, note};
use super::signals::unless_interrupted;
use crate::client::{FlightClient, run_script};
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Sql {
    /// Statements, separated by semicolons
    #[arg(value_name = "STATEMENTS", allow_hyphen_values = true)]
    script: Option<String>,
    /// A file of statements, or - for stdin
    #[arg(short, long, conflicts_with = "script")]
    file: Option<PathBuf>,
    /// Write the query's rows to a file: .csv, .jsonl or .parquet, or as --format says
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// In CSV, put an apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    escape_formulas: bool,
}

pub async fn sql(settings: &Settings, sql: Sql, format: Option<Format>) -> Result<()> {
    let printer = || Printer::new(format.unwrap_or_default(), sql.escape_formulas);
    let output = sql.output.filter(|path| path != Path::new("-"));
    let export = output.map(|path| Export::new(path, format, sql.escape_formulas)).transpose()?;
    let script = match (sql.script, sql.file) {
        (Some(script), _) => script,
        (None, Some(file)) if file != Path::new("-") => read_script(&file)?,
        (None, None) if stdin().is_terminal() && export.is_none() => return prompt(settings, &mut printer()?).await,
        _ => std::io::read_to_string(stdin()).map_err(|error| err!(Io, "cannot read stdin: {error}"))?,
    };
    let Some(export) = export else {
        return printer()?.script(run_script(settings, &script).await?).await;
    };
    let written = unless_interrupted(export.run(settings, &script)).await?;
    written.unwrap_or_else(|| Err(err!(Unavailable, "interrupted; the file was not written")))
}

/// Reads a file of SQL, without the byte order mark that some editors put first.
pub fn read_script(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path).map_err(io_error("read", path))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("ticklane");
    std::fs::create_dir_all(&folder).ok()?;
    Some(folder.join("history"))
}

async fn prompt(settings: &Settings, printer: &mut Printer) -> Result<()> {
    FlightClient::connect(settings).await?;
    let terminal_error = |error| err!(Io, "cannot use the terminal: {error}");
    let mut editor = DefaultEditor::new().map_err(terminal_error)?;
    // The prompt works without a history, so errors on that file are ignored.
    let history = history_file();
    if let Some(path) = &history {
        _ = editor.load_history(path);
    }
    note("End each statement with a semicolon. SHOW COLLECTIONS; lists what exists, and Ctrl-D leaves.");
    let mut script = String::new();
    loop {
        match editor.readline(if script.is_empty() { "ticklane> " } else { "       -> " }) {
            Ok(line) if script.is_empty() && ["exit", "quit", "\\q"].contains(&line.trim().trim_end_matches(';')) => {
                return Ok(());
            }
            Ok(line) if script.is_empty() && line.trim().is_empty() => {}
            Ok(line) => script += &(line + "\n"),
            Err(ReadlineError::Interrupted) => script.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(terminal_error(error)),
        }
        if !ticklane_sql::is_complete(&script) {
            continue;
        }
        _ = editor.add_history_entry(script.trim_end());
        if let Some(path) = &history {
            _ = editor.append_history(path);
        }
        // Reconnects for each script, so that the prompt survives the loss of a proxy.
        let run = async { printer.script(run_script(settings, &script).await?).await };
        match unless_interrupted(run).await? {
            Some(Ok(())) => {}
            Some(Err(error)) => note(format_args!("error: {error}")),
            None => note("interrupted; a write that was under way may still commit"),
        }
        script.clear();
    }
}
