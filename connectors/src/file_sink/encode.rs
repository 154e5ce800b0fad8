//! Encodes the rows of one file.

use std::io::Write;

use arrow_array::{Array, RecordBatch};
use arrow_select::interleave::interleave;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression as ParquetCompression;
use parquet::file::properties::WriterProperties;
use ticklane_core::schema::Column;
use ticklane_core::{Error, Result, err};

use super::options::{Compression, FileFormat, FileSinkOptions};
use super::partition::FilePlan;
use crate::format::{RecordEncoder, RecordFormat};

/// How many rows are copied together.
const CHUNK_ROWS: usize = 8192;

pub(super) fn extension(options: &FileSinkOptions) -> &'static str {
    match (options.format, options.compression) {
        (FileFormat::Parquet, _) => "parquet",
        (FileFormat::JsonLines, Compression::Gzip) => "jsonl.gz",
        (FileFormat::JsonLines, Compression::Zstd) => "jsonl.zst",
        (FileFormat::JsonLines, _) => "jsonl",
    }
}

pub(super) fn encode(
    options: &FileSinkOptions,
    columns: &[Column],
    batches: &[RecordBatch],
    file: &FilePlan,
) -> Result<Vec<u8>> {
    let columns: Vec<_> = file.columns.iter().map(|&column| columns[column].clone()).collect();
    let schema = Column::to_arrow(&columns);
    let chunks = file.rows.chunks(CHUNK_ROWS).map(|rows| {
        // Rows are in order, so a chunk draws on a range of the batches.
        let (first, last) = (rows[0].0, rows[rows.len() - 1].0);
        let rows: Vec<_> = rows.iter().map(|&(batch, row)| (batch - first, row)).collect();
        let values = file.columns.iter().map(|&column| {
            let arrays: Vec<&dyn Array> =
                batches[first..=last].iter().map(|batch| batch.column(column).as_ref()).collect();
            interleave(&arrays, &rows)
        });
        Ok(RecordBatch::try_new(schema.clone(), values.collect::<Result<_, _>>()?)?)
    });
    match (options.format, options.compression) {
        (FileFormat::Parquet, compression) => parquet(&columns, chunks, compression),
        (FileFormat::JsonLines, Compression::Gzip) => {
            let encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            json_lines(&columns, chunks, encoder)?.finish().map_err(failure)
        }
        (FileFormat::JsonLines, Compression::Zstd) => {
            let encoder = zstd::Encoder::new(Vec::new(), zstd::DEFAULT_COMPRESSION_LEVEL).map_err(failure)?;
            json_lines(&columns, chunks, encoder)?.finish().map_err(failure)
        }
        (FileFormat::JsonLines, _) => json_lines(&columns, chunks, Vec::new()),
    }
}

fn failure(error: impl std::error::Error) -> Error {
    err!(Internal, "cannot encode a file: {error}")
}

fn parquet(
    columns: &[Column],
    chunks: impl Iterator<Item = Result<RecordBatch>>,
    compression: Compression,
) -> Result<Vec<u8>> {
    let compression = match compression {
        Compression::None => ParquetCompression::UNCOMPRESSED,
        Compression::Snappy => ParquetCompression::SNAPPY,
        Compression::Gzip => ParquetCompression::GZIP(Default::default()),
        Compression::Zstd => ParquetCompression::ZSTD(Default::default()),
    };
    let properties = WriterProperties::builder().set_compression(compression).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), Column::to_arrow(columns), Some(properties)).map_err(failure)?;
    for chunk in chunks {
        writer.write(&chunk?).map_err(failure)?;
    }
    writer.into_inner().map_err(failure)
}

fn json_lines<W: Write>(
    columns: &[Column],
    chunks: impl Iterator<Item = Result<RecordBatch>>,
    mut output: W,
) -> Result<W> {
    let mut encoder = RecordEncoder::new(&RecordFormat::json(), columns, None, "")?;
    let mut lines = Vec::new();
    for chunk in chunks {
        for object in encoder.encode(&chunk?)?.iter().flatten() {
            // A JSON value is copied as it is, and may have line breaks between its tokens.
            lines.extend(object.iter().map(|&byte| if matches!(byte, b'\n' | b'\r') { b' ' } else { byte }));
            lines.push(b'\n');
        }
        output.write_all(&lines).map_err(failure)?;
        lines.clear();
    }
    Ok(output)
}
