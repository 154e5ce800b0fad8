//! Opens a Parquet file so that it gives all its rows and their true times, or says why it cannot be read.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow_schema::{DataType, FieldRef, Schema, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::{Compression, Type as PhysicalType};
use parquet::errors::ParquetError;
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataReader};
use ticklane_core::{Result, bail};

use super::input::read_error;

/// What a file starts with if its footer is encrypted.
pub(super) const ENCRYPTED_MAGIC: &[u8] = b"PARE";
pub(super) const ENCRYPTED: &str = "this Parquet file is encrypted, and `load` takes no keys; decrypt it first";
/// The length and the magic bytes that follow a footer.
const TAIL_BYTES: usize = 8;
/// The nonce and the tag that end a plain footer of encrypted columns.
const SIGNATURE_BYTES: usize = 28;

pub(super) fn read_footer(file: &File) -> Result<ParquetMetaData, ParquetError> {
    ParquetMetaDataReader::new().parse_and_finish(file)
}

/// Fails if the columns are encrypted, or compressed in a way that this build cannot undo.
pub(super) fn check_readable(file: &mut File, footer: &ParquetMetaData) -> Result<()> {
    if is_signed(file).map_err(read_error)? {
        bail!(Invalid, "{ENCRYPTED}");
    }
    for column in footer.row_groups().iter().flat_map(|group| group.columns()) {
        let codec = match column.compression() {
            Compression::BROTLI(_) => "Brotli",
            Compression::LZO => "LZO",
            _ => continue,
        };
        bail!(
            Invalid,
            "this Parquet file is compressed with {codec}, which `load` lacks; use Snappy, zstd, gzip or LZ4"
        );
    }
    Ok(())
}

/// Whether a footer that is known to be valid is whole even without its last bytes, which are then a signature.
///
/// The library hides the fields that say so unless it is built to decrypt.
fn is_signed(file: &mut File) -> std::io::Result<bool> {
    let mut length = [0; 4];
    file.seek(SeekFrom::End(-(TAIL_BYTES as i64)))?;
    file.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    let mut footer = vec![0; length.saturating_sub(SIGNATURE_BYTES)];
    file.seek(SeekFrom::End(-((length + TAIL_BYTES) as i64)))?;
    file.read_exact(&mut footer)?;
    let is_whole = |footer: &[u8]| ParquetMetaDataReader::decode_metadata(footer).is_ok();
    Ok(is_whole(&footer) && !footer.split_last().is_some_and(|(_, shorter)| is_whole(shorter)))
}

/// How to read the file, whose count of rows is then that of its row groups.
pub(super) fn reader_metadata(footer: ParquetMetaData) -> Result<ArrowReaderMetadata, ParquetError> {
    let footer = Arc::new(recount(footer)?);
    let plain = ArrowReaderMetadata::try_new(footer.clone(), ArrowReaderOptions::new())?;
    let leaves = footer.file_metadata().schema_descr().columns();
    let mut is_int96 = leaves.iter().map(|leaf| leaf.physical_type() == PhysicalType::INT96);
    let fields: Vec<_> = plain.schema().fields().iter().map(|field| in_micros(field, &mut is_int96)).collect();
    if fields[..] == plain.schema().fields()[..] {
        return Ok(plain);
    }
    ArrowReaderMetadata::try_new(footer, ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields))))
}

/// Old writers left the footer's count too low, and the library would read no more than that at once.
fn recount(footer: ParquetMetaData) -> Result<ParquetMetaData, ParquetError> {
    let file = footer.file_metadata();
    let mut counts = footer.row_groups().iter().map(|group| group.num_rows());
    let rows = counts.try_fold(0_i64, |sum, rows| sum.checked_add(rows).filter(|_| rows >= 0));
    let Some(rows) = rows.filter(|&rows| rows >= file.num_rows()) else {
        return Err(ParquetError::General(format!("its row groups lack some of its {} rows", file.num_rows())));
    };
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(str::to_owned),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    Ok(ParquetMetaData::new(file, footer.row_groups().to_vec()))
}

/// The field with its INT96 timestamps in microseconds. In nanoseconds they wrap around outside 1677 to 2262.
///
/// `is_int96` has an item for each leaf of the schema, in order.
fn in_micros(field: &FieldRef, is_int96: &mut dyn Iterator<Item = bool>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(|field| in_micros(field, is_int96)).collect()),
        DataType::List(item) => DataType::List(in_micros(item, is_int96)),
        DataType::LargeList(item) => DataType::LargeList(in_micros(item, is_int96)),
        DataType::ListView(item) => DataType::ListView(in_micros(item, is_int96)),
        DataType::LargeListView(item) => DataType::LargeListView(in_micros(item, is_int96)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(in_micros(item, is_int96), *size),
        DataType::Map(entries, is_sorted) => DataType::Map(in_micros(entries, is_int96), *is_sorted),
        leaf => {
            let values = if let DataType::Dictionary(_, values) = leaf { values } else { leaf };
            match (is_int96.next(), values) {
                (Some(true), DataType::Timestamp(_, zone)) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
                _ => leaf.clone(),
            }
        }
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
