//! Parquet, Arrow, compression, and several files as one table.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use ticklane_connectors::files::OutputFile;

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// The same rows in each columnar format, in groups of 1,000.
fn columnar_files(count: i32) -> [(&'static str, Vec<u8>); 3] {
    let numbers = Arc::new(Int32Array::from_iter_values(0..count)) as ArrayRef;
    let texts = Arc::new(StringArray::from_iter_values((0..count).map(|n| format!("0{n}")))) as ArrayRef;
    let rows = RecordBatch::try_from_iter([(" N", numbers), ("s", texts)]).unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(1000)).build();
    let mut parquet = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties)).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), &rows.schema()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &rows.schema()).unwrap();
    for start in (0..rows.num_rows()).step_by(1000) {
        let group = rows.slice(start, 1000.min(rows.num_rows() - start));
        parquet.write(&group).unwrap();
        file.write(&group).unwrap();
        stream.write(&group).unwrap();
    }
    [
        ("Parquet", parquet.into_inner().unwrap()),
        ("Arrow file", file.into_inner().unwrap()),
        ("Arrow stream", stream.into_inner().unwrap()),
    ]
}

#[test]
fn compressed_text() {
    let (first, second) = CLEAN.as_bytes().split_at(30);
    assert_clean([gzip(first), gzip(second)].concat(), "gzip");
    assert_clean([zstd(first), zstd(second)].concat(), "zstd");
    for compressed in [gzip(CLEAN.as_bytes()), zstd(CLEAN.as_bytes())] {
        assert_rejected(&compressed[..compressed.len() - 3], "damaged or cut short");
    }
}

#[test]
fn parquet_and_arrow_can_be_resumed_at_any_row() {
    for (name, bytes) in columnar_files(3500) {
        for (bytes, skip) in [(gzip(&bytes), 0), (zstd(&bytes), 1000), (bytes.clone(), 2345)] {
            let table = load_with(bytes, &ReadOptions::default(), None, skip).unwrap();
            assert_eq!(table.columns, "n INT, s TEXT");
            assert!(
                table.notes.starts_with(name) && table.rows.into_iter().eq((skip..3500).map(|n| format!("{n}|0{n}")))
            );
        }
        assert_rejected(&bytes[..bytes.len() - 100], "may be damaged or cut short");
    }
}

#[test]
fn other_kinds_of_file_are_named() {
    assert_rejected(b"PK\x03\x04\x14\0", "a ZIP archive or a workbook");
    assert_rejected(b"<!DOCTYPE html>\n<p>Not found", "XML or HTML");
    assert_rejected(b"\x7fELF\x02\x01\x01 and so on", "it is not text");
    assert_eq!(load("PAR1,PAR2\n1,2\n").rows, ["1|2"]);
}

#[test]
fn a_glob_gives_columns_that_hold_all_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("1", "a,b,c,d\n1,1,2026-01-01,\n"),
        ("2", "{\"E\":true,\"A\":0.5,\"b\":\"x\",\"c\":\"2026-01-01 10:00\",\"d\":1}"),
        (".hidden", "z\n1\n"),
    ];
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let inputs = Input::find(&["*", "1"].map(|name| folder.path().join(name))).unwrap();
    let options = ReadOptions::default();
    let files: Vec<_> = inputs.iter().map(|input| DataFile::scan(input, &options).unwrap()).collect();
    let columns = infer_columns(&files, &[]).unwrap();
    let shown: Vec<_> = columns.iter().map(Column::to_string).collect();
    assert_eq!((files.len(), shown.join(", ").as_str()), (2, "a DOUBLE, b TEXT, c TIMESTAMP, d BIGINT, e BOOLEAN"));

    let mut rows = files[0].read(&columns, 0).unwrap();
    std::fs::write(folder.path().join("1"), "a\n2\n").unwrap();
    assert_eq!(rows.next_batch(&|_, _| Ok(None)).unwrap_err().to_string(), "it changed while it was being read");
}

#[test]
fn an_output_is_whole_or_absent() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    let link = folder.path().join("link");
    std::fs::write(&path, "old").unwrap();
    std::os::unix::fs::symlink(&path, &link).unwrap();
    for (is_finished, expected) in [(false, "old"), (true, "new")] {
        let mut file = OutputFile::create(&link).unwrap();
        file.write(b"new").unwrap();
        assert_eq!(std::fs::read_to_string(&path).unwrap(), "old");
        if is_finished {
            file.finish().unwrap()
        } else {
            drop(file)
        }
        assert_eq!(std::fs::read_to_string(&path).unwrap(), expected);
        assert_eq!(folder.path().read_dir().unwrap().count(), 2);
    }
}
