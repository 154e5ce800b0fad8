//! Reads Parquet and Arrow files, whose values have their types already, in batches that each fit one write.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_ipc::reader::{FileReader, StreamReader, read_footer_length};
use arrow_schema::{ArrowError, SchemaRef};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, err};

use super::input::Input;
use super::parquet_file;
use super::text_batch::{BATCH_BYTES_MAX, BATCH_ROWS_MAX};

#[derive(Clone, Copy)]
pub(super) enum ColumnarFormat {
    Parquet,
    ArrowFile,
    ArrowStream,
}

impl ColumnarFormat {
    pub fn detect(head: &[u8]) -> Option<Self> {
        match head {
            // A CSV header may start with these letters, but then goes on as text.
            [b'P', b'A', b'R', b'1', rest @ ..]
                if rest.iter().take(4).any(|next| next.is_ascii_control() && !next.is_ascii_whitespace()) =>
            {
                Some(Self::Parquet)
            }
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => Some(Self::ArrowFile),
            [0xff, 0xff, 0xff, 0xff, ..] => Some(Self::ArrowStream),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Parquet => "Parquet",
            Self::ArrowFile => "Arrow file",
            Self::ArrowStream => "Arrow stream",
        }
    }

    /// Runs a library's reader, some of which panic on damaged bytes.
    fn catch_errors<T, E: Display>(self, read: impl FnOnce() -> Result<T, E>) -> Result<T> {
        let outcome = catch_unwind(AssertUnwindSafe(|| read().map_err(|error| error.to_string())));
        let outcome = outcome.unwrap_or_else(|_| Err("its structure is inconsistent".into()));
        outcome.map_err(|cause| {
            err!(Invalid, "this {} cannot be read, and may be damaged or cut short: {cause}", self.name())
        })
    }
}

pub(super) struct ColumnarReader {
    format: ColumnarFormat,
    reader: Box<dyn RecordBatchReader + Send>,
    /// What is left of a batch that is too large for one write, and how many of its rows make one.
    rest: Option<(RecordBatch, usize)>,
    rows_read: u64,
    /// How many rows the file says that it has, if its format counts them.
    rows_expected: Option<u64>,
}

/// How many rows make a write, if `rows` take `bytes`.
fn rows_per_write(rows: usize, bytes: usize) -> usize {
    (BATCH_BYTES_MAX / (1 + bytes / rows.max(1))).clamp(1, BATCH_ROWS_MAX)
}

/// Fails unless an Arrow file can hold all that its footer names. Arrow's reader would first allocate that much.
fn check_footer_lengths(file: &mut File) -> Result<(), ArrowError> {
    let damaged = || ArrowError::IpcError("its footer does not fit it".into());
    let size = file.seek(SeekFrom::End(-10))?;
    let mut last = [0; 10];
    file.read_exact(&mut last)?;
    let length = read_footer_length(last)?;
    file.seek(SeekFrom::Start(size.checked_sub(length as u64).ok_or_else(damaged)?))?;
    let mut footer = vec![0; length];
    file.read_exact(&mut footer)?;
    let footer = arrow_ipc::root_as_footer(&footer).map_err(|_| damaged())?;
    let blocks = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
    let mut lengths = blocks.flat_map(|block| [block.metaDataLength().into(), block.bodyLength()]);
    if lengths.any(|length| length as u64 > size) {
        return Err(damaged());
    }
    Ok(())
}

impl ColumnarReader {
    pub fn open(input: &Input, format: ColumnarFormat) -> Result<Self> {
        let mut rows_expected = None;
        let reader: Box<dyn RecordBatchReader + Send> = match format {
            ColumnarFormat::Parquet => {
                let mut file = input.seekable()?;
                let footer = format.catch_errors(|| parquet_file::read_footer(&file))?;
                parquet_file::check_readable(&mut file, &footer)?;
                Box::new(format.catch_errors(|| {
                    let metadata = parquet_file::reader_metadata(footer)?;
                    rows_expected = Some(metadata.metadata().file_metadata().num_rows() as u64);
                    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
                    let groups = builder.metadata().row_groups().iter();
                    let rows =
                        groups.map(|group| rows_per_write(group.num_rows() as usize, group.total_byte_size() as usize));
                    let rows = rows.min().unwrap_or(1);
                    builder.with_batch_size(rows).build()
                })?)
            }
            ColumnarFormat::ArrowFile => {
                let mut file = input.seekable()?;
                format.catch_errors(|| check_footer_lengths(&mut file))?;
                Box::new(format.catch_errors(|| FileReader::try_new_buffered(file, None))?)
            }
            ColumnarFormat::ArrowStream => {
                let bytes = BufReader::new(input.decompressed()?.bytes);
                Box::new(format.catch_errors(|| StreamReader::try_new(bytes, None))?)
            }
        };
        Ok(Self { format, reader, rest: None, rows_read: 0, rows_expected })
    }

    pub fn schema(&self) -> SchemaRef {
        self.reader.schema()
    }

    fn check_count(&self) -> Result<(), String> {
        match self.rows_expected.filter(|&expected| expected != self.rows_read) {
            Some(expected) => {
                Err(format!("its row groups count {expected} rows, but its pages hold {}", self.rows_read))
            }
            None => Ok(()),
        }
    }

    /// The next rows, of which there is at least one.
    pub fn next_batch(&mut self, rows_max: usize) -> Result<Option<RecordBatch>> {
        loop {
            if let Some((rows, rows_per_slice)) = self.rest.take().filter(|(rows, _)| rows.num_rows() > 0) {
                let length = rows.num_rows().min(rows_per_slice).min(rows_max);
                self.rest = Some((rows.slice(length, rows.num_rows() - length), rows_per_slice));
                return Ok(Some(rows.slice(0, length)));
            }
            let Some(rows) = self.format.catch_errors(|| self.reader.next().transpose())? else {
                return self.format.catch_errors(|| self.check_count()).map(|()| None);
            };
            self.rows_read += rows.num_rows() as u64;
            let rows_per_slice = rows_per_write(rows.num_rows(), size_in_bytes(&rows));
            self.rest = Some((rows, rows_per_slice));
        }
    }
}
