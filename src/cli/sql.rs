//! `ticklane sql`: a script as one request, or a prompt with history.

use std::io::{IsTerminal, stdin};
use std::path::{Path, PathBuf};

use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use ticklane_dataflows::{Result, err};

use super::output::{Printer, note};
use super::{interrupted_or, read_text};
use crate::client::Client;

pub async fn sql(server: &str, script: Option<String>, file: Option<PathBuf>, printer: &mut Printer) -> Result<()> {
    let script = match (script, file) {
        (Some(script), _) => script,
        (None, Some(file)) if file != Path::new("-") => read_text(&file)?,
        (None, None) if stdin().is_terminal() => return prompt(server, printer).await,
        _ => std::io::read_to_string(stdin()).map_err(|error| err!(Io, "cannot read stdin: {error}"))?,
    };
    printer.script(Client::connect(server).await?.script(&script).await?).await
}

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("ticklane");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("history"))
}

async fn prompt(server: &str, printer: &mut Printer) -> Result<()> {
    Client::connect(server).await?;
    let unusable = |error| err!(Io, "cannot use the terminal: {error}");
    // The prompt is of use without a history, so trouble with that file is passed over.
    let (mut editor, history) = (DefaultEditor::new().map_err(unusable)?, history_file());
    history.iter().for_each(|path| _ = editor.load_history(path));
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
            Err(error) => return Err(unusable(error)),
        }
        if !ticklane_sql::is_complete(&script) {
            continue;
        }
        _ = editor.add_history_entry(script.trim_end());
        history.iter().for_each(|path| _ = editor.append_history(path));
        // Connected anew each time, so that the prompt outlives a proxy.
        let run = async { printer.script(Client::connect(server).await?.script(&script).await?).await };
        match interrupted_or(run).await? {
            Some(Ok(())) => {}
            Some(Err(error)) => note(format_args!("error: {error}")),
            None => note("interrupted; a write that was under way may still commit"),
        }
        script.clear();
    }
}
