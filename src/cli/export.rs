//! `sql --output`: writes the rows of a script's query to a file. The file appears whole or not at all.

use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use ticklane_connectors::files::{OutputFile, ParquetWriter};
use ticklane_core::{Result, bail};
use tokio::task::{block_in_place, yield_now};

use super::output::{Format, note};
use crate::client::{FlightClient, ResultItem};
use crate::plural::count;
use crate::render::{CsvWriter, json_lines};
use crate::settings::Settings;

pub struct Export {
    path: PathBuf,
    format: Format,
    csv: CsvWriter,
}

impl Export {
    /// With no `format`, the file's extension decides.
    pub fn new(path: PathBuf, format: Option<Format>, escapes_formulas: bool) -> Result<Self> {
        let format = match format.or_else(|| format_of(&path)) {
            None | Some(Format::Table) => bail!(
                Invalid,
                "--output needs a name that ends in .csv, .jsonl or .parquet, or --format csv, json or parquet"
            ),
            Some(format) => format,
        };
        format.check_escaping(escapes_formulas)?;
        Ok(Self { path, format, csv: CsvWriter { escapes_formulas, is_file: true } })
    }

    /// Runs the script. The script and the output path are checked before any statement runs.
    pub async fn run(&self, settings: &Settings, script: &str) -> Result<()> {
        let queries = ticklane_sql::parse(script)?.iter().filter(|statement| statement.is_query()).count();
        if queries != 1 {
            bail!(Invalid, "--output takes the rows of one query, but the script has {queries}; nothing was run");
        }
        let mut file = OutputFile::create(&self.path)?;
        let mut parquet = None;
        let mut row_count = 0;
        let mut results = FlightClient::connect(settings).await?.script(script).await?;
        while let Some(item) = results.try_next().await? {
            if let ResultItem::Rows(rows) = &item {
                row_count += rows.num_rows() as u64;
            }
            block_in_place(|| self.write(item, &mut file, &mut parquet))?;
            // While rows keep arriving nothing else here yields, and Ctrl-C would go unnoticed.
            yield_now().await;
        }
        block_in_place(|| {
            if let Some(parquet) = parquet {
                parquet.finish()?;
            }
            file.finish()
        })?;
        note(format_args!("wrote {} to {}", count(row_count, "row"), self.path.display()));
        Ok(())
    }

    /// `parquet` is created when the schema arrives, if the format is Parquet.
    fn write(&self, item: ResultItem, file: &mut OutputFile, parquet: &mut Option<ParquetWriter>) -> Result<()> {
        match item {
            ResultItem::Notice(text) => note(text),
            ResultItem::Schema(schema) => match self.format {
                Format::Csv => file.write(self.csv.header(&schema).as_bytes())?,
                Format::Parquet => *parquet = Some(ParquetWriter::new(file, schema)?),
                Format::Json | Format::Table => {}
            },
            ResultItem::Rows(rows) => match parquet {
                Some(parquet) => parquet.write(&rows)?,
                None if self.format == Format::Csv => file.write(self.csv.rows(&rows)?.as_bytes())?,
                None => file.write(&json_lines(&rows)?)?,
            },
        }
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
