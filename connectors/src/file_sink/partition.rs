//! Divides the rows of a roll into files: by partition, in folders that are named as Hive's are, and then by size.
//!
//! A value is escaped, so it names one folder within the sink's, whatever it holds.

use std::collections::BTreeMap;
use std::fmt::Write;

use arrow_array::RecordBatch;
use ticklane_core::schema::{Column, Type, value_sizes};
use xxhash_rust::xxh3::xxh3_64;

use crate::format::values::Scalar;

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// With its column's name, a value has to fit the 255 bytes that file systems allow.
const VALUE_BYTES_MAX: usize = 128;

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
    let (mut folder, mut in_folder) = (String::new(), Vec::new());
    for (index, batch) in batches.iter().enumerate() {
        for (row, size) in row_sizes(batch).into_iter().enumerate() {
            folder.clear();
            in_folder.clear();
            for &column in partition_by {
                let Column { name, data_type, .. } = &columns[column];
                if push_folder(name, data_type, Scalar::at(batch.column(column), data_type, row), &mut folder) {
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
fn push_folder(name: &str, data_type: &Type, value: Scalar, path: &mut String) -> bool {
    push_escaped(name, path);
    path.push('=');
    let start = path.len();
    match value {
        Scalar::Null => path.push_str(NULL),
        // Readers would take these for NULL.
        Scalar::Text(text) if text == NULL || text.eq_ignore_ascii_case("null") => {
            _ = write!(path, "%{:02X}{}", text.as_bytes()[0], &text[1..]);
        }
        Scalar::Text(text) => push_escaped(text, path),
        _ if matches!(data_type, Type::Timestamp | Type::TimestampTz) => {
            push_escaped(&value.to_string().replace('T', " "), path)
        }
        _ => push_escaped(&value.to_string(), path),
    }
    let is_whole = path.len() - start <= VALUE_BYTES_MAX;
    if !is_whole {
        let hash = xxh3_64(&path.as_bytes()[start..]);
        let end = path.floor_char_boundary(start + VALUE_BYTES_MAX / 2);
        let cut_escape = (end - 2..end).find(|&position| path.as_bytes()[position] == b'%');
        path.truncate(cut_escape.unwrap_or(end));
        _ = write!(path, "~{hash:016x}");
    }
    path.push('/');
    is_whole
}

fn push_escaped(text: &str, path: &mut String) {
    for character in text.chars() {
        if character.is_alphanumeric() || matches!(character, '-' | '_' | '.') {
            path.push(character);
        } else {
            character.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(path, "%{byte:02X}"));
        }
    }
}
