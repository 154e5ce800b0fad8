//! `sql --output`: the rows of a script's query as a file, which is whole or absent.

use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use ticklane_connectors::files::{OutputFile, ParquetWriter};
use ticklane_core::{Result, bail};
use tokio::task::{block_in_place, yield_now};

use super::output::{Format, note};
use crate::client::{Answer, Client};
use crate::proxy::count;
use crate::render::{Csv, json_lines};
use crate::settings::Settings;

pub struct Export {
    path: PathBuf,
    format: Format,
    csv: Csv,
}

impl Export {
    /// With no `format`, the file's extension gives it.
    pub fn new(path: PathBuf, format: Option<Format>, escapes_formulas: bool) -> Result<Self> {
        let format = match format.or_else(|| format_of(&path)) {
            None | Some(Format::Table) => bail!(
                Invalid,
                "--output needs a name that ends in .csv, .jsonl or .parquet, or --format csv, json or parquet"
            ),
            Some(format) => format,
        };
        format.check(escapes_formulas)?;
        Ok(Self { path, format, csv: Csv { escapes_formulas, is_file: true } })
    }

    /// Runs the script. All that can be known to fail does so before any statement has run.
    pub async fn run(&self, settings: &Settings, script: &str) -> Result<()> {
        let queries = ticklane_sql::parse(script)?.iter().filter(|statement| statement.is_query()).count();
        if queries != 1 {
            bail!(Invalid, "--output takes the rows of one query, but the script has {queries}; nothing was run");
        }
        let (mut file, mut parquet, mut total) = (OutputFile::create(&self.path)?, None, 0);
        let mut answers = Client::connect(settings).await?.script(script).await?;
        while let Some(answer) = answers.try_next().await? {
            total += if let Answer::Rows(rows) = &answer { rows.num_rows() as u64 } else { 0 };
            block_in_place(|| match (answer, &mut parquet, self.format) {
                (Answer::Notice(text), ..) => {
                    note(text);
                    Ok(())
                }
                (Answer::Columns(schema), _, Format::Csv) => file.write(self.csv.header(&schema).as_bytes()),
                (Answer::Columns(schema), parquet, Format::Parquet) => {
                    ParquetWriter::new(&file, schema).map(|writer| *parquet = Some(writer))
                }
                (Answer::Columns(_), ..) => Ok(()),
                (Answer::Rows(rows), Some(parquet), _) => parquet.write(&rows),
                (Answer::Rows(rows), _, Format::Csv) => file.write(self.csv.rows(&rows)?.as_bytes()),
                (Answer::Rows(rows), ..) => file.write(&json_lines(&rows)?),
            })?;
            // While rows keep coming nothing here waits, and Ctrl-C would go unseen.
            yield_now().await;
        }
        block_in_place(|| parquet.map_or(Ok(()), ParquetWriter::finish).and_then(|()| file.finish()))?;
        note(format_args!("wrote {} to {}", count(total, "row"), self.path.display()));
        Ok(())
    }
}

fn format_of(path: &Path) -> Option<Format> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "csv" => Some(Format::Csv),
        "jsonl" | "ndjson" | "json" => Some(Format::Json),
        "parquet" | "pq" => Some(Format::Parquet),
        _ => None,
    }
}
