//! The options of a file sink.

use std::path::{Component, Path};
use std::time::Duration;

use ticklane_core::catalog::{ConnectorOptions, Definition};
use ticklane_core::schema::{Column, find_column, quote};
use ticklane_core::{Result, bail, err};

use crate::objects::S3Options;
use crate::sink::{is_append_only, take_names};
use crate::{io_error, parse_size};

// A replay rolls by the defaults too, so they are frozen.
const DEFAULT_ROLL_BYTES: usize = 64 << 20;
const DEFAULT_ROLL_INTERVAL: Duration = Duration::from_secs(60);
const ROLL_BYTES_MAX: usize = 1 << 30;
const PARTITION_COLUMNS_MAX: usize = 6;
/// Escaped, it may take three times as much, which must leave room for a value.
const PARTITION_NAME_BYTES_MAX: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileFormat {
    Parquet,
    JsonLines,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    None,
    Snappy,
    Gzip,
    Zstd,
}

/// The options of a file sink.
#[derive(Clone)]
pub struct FileSinkOptions {
    /// A folder, or `s3://BUCKET/PREFIX`.
    pub path: String,
    pub(super) s3: S3Options,
    pub(super) format: FileFormat,
    pub(super) compression: Compression,
    partition_by: Vec<String>,
    /// A lane rolls once its rows have this size, as [`value_sizes`](ticklane_core::schema::value_sizes) counts it.
    pub(super) roll_bytes: usize,
    pub(super) roll_interval: Duration,
}

impl FileSinkOptions {
    /// Checks the options. It makes no request. A folder must be within `root`, which is the setting `sink.folder`.
    pub fn new(options: &ConnectorOptions, root: Option<&Path>, s3: S3Options) -> Result<Self> {
        let options = &mut options.clone();
        options.remove("connector");
        let path = options.remove("path").filter(|path| !path.trim().is_empty());
        let path =
            path.ok_or_else(|| err!(Invalid, "say where the files go, with path = 'FOLDER' or 's3://BUCKET/PREFIX'"))?;
        let path = match path.split_once("://") {
            None => folder_within(root, &path)?,
            Some(("s3", _)) => path,
            Some(_) => bail!(Invalid, "path is a folder or s3://BUCKET/PREFIX, not {path:?}"),
        };
        let mut take_word = |name| options.remove(name).map(|text: String| text.to_lowercase());
        let format = match take_word("format").as_deref() {
            None | Some("parquet") => FileFormat::Parquet,
            Some("json" | "jsonl") => FileFormat::JsonLines,
            Some(other) => bail!(Invalid, "a file sink's format is 'parquet' or 'json', not {other:?}"),
        };
        let compression = match (take_word("compression").as_deref(), format) {
            (None | Some("snappy"), FileFormat::Parquet) => Compression::Snappy,
            (None | Some("none"), _) => Compression::None,
            (Some("gzip"), _) => Compression::Gzip,
            (Some("zstd"), _) => Compression::Zstd,
            (Some(other), _) => {
                bail!(Invalid, "compression is 'none', 'gzip', 'zstd', or for Parquet 'snappy'; not {other:?}")
            }
        };
        let roll_bytes = match options.remove("roll_size") {
            None => DEFAULT_ROLL_BYTES,
            Some(text) => {
                parse_size(&text).filter(|bytes| (1 << 10..=ROLL_BYTES_MAX).contains(bytes)).ok_or_else(|| {
                    err!(Invalid, "roll_size is a size from '1KiB' to '1GiB', such as '64MiB'; not {text:?}")
                })?
            }
        };
        let roll_interval = match options.remove("roll_interval") {
            None => DEFAULT_ROLL_INTERVAL,
            Some(text) => humantime::parse_duration(&text)
                .ok()
                .filter(|interval| (1000..=86_400_000).contains(&interval.as_millis()))
                .ok_or_else(|| err!(Invalid, "roll_interval is a time from '1 second' to '1 day', not {text:?}"))?,
        };
        let partition_by = take_names(options, "partition_by").unwrap_or_default();
        if let Some(name) = options.keys().next() {
            bail!(
                Invalid,
                "the option {name} is not known; a file sink has path, format, compression, partition_by, roll_size, \
                 roll_interval and lanes"
            );
        }
        Ok(Self { path, s3, format, compression, partition_by, roll_bytes, roll_interval })
    }

    /// Fails unless files can have the result of the sink's query.
    pub fn check(&self, sink: &Definition) -> Result<()> {
        if !is_append_only(sink) {
            bail!(
                Invalid,
                "the query can change or lose rows, and a file sink only appends; read a stream, or for windows use \
                 emit = 'on_close'"
            );
        }
        self.partition_columns(&sink.columns).map(drop)
    }

    /// Fails if the rows of one roll would take too much of a process's memory.
    pub fn check_memory(&self, budget: usize) -> Result<()> {
        let bytes_max = DEFAULT_ROLL_BYTES.max(budget / 8);
        if self.roll_bytes > bytes_max {
            bail!(
                Invalid,
                "a lane keeps roll_size in memory, so with this memory.budget it can be up to {}MiB",
                bytes_max >> 20
            );
        }
        Ok(())
    }

    /// The columns of `partition_by`, by index.
    pub(super) fn partition_columns(&self, columns: &[Column]) -> Result<Vec<usize>> {
        let mut found = Vec::new();
        for name in &self.partition_by {
            let index = find_column(columns, name).map_err(|error| error.at("partition_by"))?;
            let Column { name, data_type, .. } = &columns[index];
            if found.contains(&index) {
                bail!(Invalid, "partition_by has column {} twice", quote(name));
            }
            if !data_type.can_be_key() {
                bail!(Invalid, "column {} is {data_type}, which cannot be in partition_by; cast it", quote(name));
            }
            // Readers skip folders whose names start with these.
            if name.len() > PARTITION_NAME_BYTES_MAX || name.starts_with(['_', '.']) {
                bail!(
                    Invalid,
                    "a column in partition_by has a name of up to {PARTITION_NAME_BYTES_MAX} bytes that starts with no _ or \
                     dot, unlike {}; give it another with AS",
                    quote(name)
                );
            }
            found.push(index);
        }
        if found.len() > PARTITION_COLUMNS_MAX || found.len() == columns.len() {
            bail!(Invalid, "partition_by has up to {PARTITION_COLUMNS_MAX} columns, and must leave one for the files");
        }
        Ok(found)
    }
}

/// The absolute form of a sink's folder. Whoever can run SQL may write only where the server's operator has allowed it.
fn folder_within(root: Option<&Path>, path: &str) -> Result<String> {
    let Some(root) = root else {
        bail!(
            Invalid,
            "sinks may write to no folder; set sink.folder on every proxy and worker to the one that they may use"
        );
    };
    let root = std::path::absolute(root).map_err(io_error("find", root))?;
    let folder = root.join(path);
    let is_within =
        folder.strip_prefix(&root).is_ok_and(|rest| rest.components().all(|part| part != Component::ParentDir));
    if !is_within || path.starts_with('~') {
        bail!(Invalid, "path must be within {}, which is the setting sink.folder, unlike {path:?}", root.display());
    }
    folder.into_os_string().into_string().map_err(|_| err!(Invalid, "the setting sink.folder is not UTF-8"))
}
