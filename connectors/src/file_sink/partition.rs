//! Divides the rows of a roll into files: by partition, in folders that are named as Hive's are, and then by size.
//!
//! A value is escaped, so it names one folder within the sink's, whatever it holds.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Write;

use arrow_array::RecordBatch;
use ticklane_core::schema::{Column, value_sizes};
use xxhash_rust::xxh3::xxh3_64;

use crate::format::values::Scalar;

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// File systems allow a name 255 bytes, and S3 allows a path 1,024.
const NAME_BYTES_MAX: usize = 255;
const PATH_BYTES_MAX: usize = 720;
/// A tilde and 16 digits.
const HASH_BYTES: usize = 17;

/// The rows of one file.
pub(super) struct FilePlan {
    /// Empty, or else ends with a slash.
    pub folder: String,
    /// Its number among the folder's files of this roll.
    pub number: usize,
    /// The columns that it stores: all but those whose values are in `folder`.
    pub columns: Vec<usize>,
    /// Each row's batch, and its place in that batch.
    pub rows: Vec<(usize, usize)>,
    bytes: usize,
}

/// The size of each row, which depends on its values alone.
pub(super) fn row_sizes(rows: &RecordBatch) -> Vec<usize> {
    let mut sizes = vec![0; rows.num_rows()];
    for column in rows.columns() {
        sizes.iter_mut().zip(value_sizes(column)).for_each(|(size, more)| *size += more);
    }
    sizes
}

/// Every row is in one file, and a file's rows are in order.
///
/// A roll ends with the tick that takes it past `roll_bytes`. Only at twice that size is a file cut, so that a small excess
/// makes no small file.
pub(super) fn plan_files(
    batches: &[RecordBatch],
    columns: &[Column],
    partition_by: &[usize],
    roll_bytes: usize,
) -> Vec<FilePlan> {
    let mut folders: BTreeMap<String, Vec<FilePlan>> = BTreeMap::new();
    let name_bytes_max = NAME_BYTES_MAX.min(PATH_BYTES_MAX / partition_by.len().max(1));
    let (mut folder, mut in_folder) = (String::new(), Vec::new());
    for (index, batch) in batches.iter().enumerate() {
        for (row, size) in row_sizes(batch).into_iter().enumerate() {
            folder.clear();
            in_folder.clear();
            for &column in partition_by {
                let Column { name, data_type, .. } = &columns[column];
                if push_folder(name, Scalar::at(batch.column(column), data_type, row), name_bytes_max, &mut folder) {
                    in_folder.push(column);
                }
            }
            let files = match folders.get_mut(&folder) {
                Some(files) => files,
                None => folders.entry(folder.clone()).or_default(),
            };
            match files.last_mut().filter(|file| file.bytes < 2 * roll_bytes) {
                Some(file) => {
                    file.rows.push((index, row));
                    file.bytes += size;
                }
                None => {
                    let columns = (0..columns.len()).filter(|column| !in_folder.contains(column)).collect();
                    let (folder, number) = (folder.clone(), files.len());
                    files.push(FilePlan { folder, number, columns, rows: vec![(index, row)], bytes: size });
                }
            }
        }
    }
    folders.into_values().flatten().collect()
}

/// Appends `NAME=VALUE/`. Returns false if the value is too long for that, and has been replaced by its start and its hash.
fn push_folder(name: &str, value: Scalar, bytes_max: usize, path: &mut String) -> bool {
    let end_max = path.len() + bytes_max;
    name.chars().for_each(|character| push_character(character, path));
    path.push('=');
    let text: Cow<str> = match value {
        Scalar::Null => NULL.into(),
        // Readers would take these for NULL, unless a letter is escaped.
        Scalar::Text(text) if text == NULL || text.eq_ignore_ascii_case("null") => {
            _ = write!(path, "%{:02X}", text.as_bytes()[0]);
            text[1..].into()
        }
        Scalar::Text(text) => text.into(),
        Scalar::Timestamp { .. } => value.to_string().replace('T', " ").into(),
        _ => value.to_string().into(),
    };
    // The last end of a character that leaves room for the hash.
    let mut cut = path.len();
    for character in text.chars() {
        push_character(character, path);
        if path.len() > end_max {
            path.truncate(cut);
            _ = write!(path, "~{:016x}/", xxh3_64(text.as_bytes()));
            return false;
        }
        if path.len() + HASH_BYTES <= end_max {
            cut = path.len();
        }
    }
    path.push('/');
    true
}

fn push_character(character: char, path: &mut String) {
    if character.is_ascii_alphanumeric()
        || matches!(character, '-' | '_' | '.')
        || !(character.is_ascii() || character.is_control())
    {
        path.push(character);
    } else {
        character.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(path, "%{byte:02X}"));
    }
}
