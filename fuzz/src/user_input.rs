//! The parsers of user input: filters, files, and the records in their topics.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use futures::executor::block_on;
use ticklane_connectors::files::{DataFile, Input, ReadOptions, infer_columns};
use ticklane_connectors::format::{RecordDecoder, RecordFormat};
use ticklane_connectors::topic::{decode_record_batches, sample_record_batch};
use ticklane_core::schema::{Column, Type};
use ticklane_sql::Filter;

use crate::Target;
use crate::stored::{fixtures, read_manifest};

/// Milvus's filter language.
pub fn filters() -> Target {
    let catalog = read_manifest(&fixtures("backup/manifests/*")[0]).unwrap().unwrap().replay_point.catalog;
    let values = BTreeMap::from([("ids".to_owned(), serde_json::json!([1, 2]))]);
    let samples = [
        r#"id in [1, 2, 0x1f] and not (name like "t\%_%" or name == 'é\u00e9\ud83d\ude00')"#,
        r#"1 < stock <= 2 ** 5 % 7 - -3 * 4 / 2 && stock + 1 != 15e1 || !(id not in {ids})"#,
        r#"about["a"][0] >= .5 and json_contains_any(about["b"], [1, "x", true]) or about is not null"#,
        r#"array_length(about["c"]) == 9223372036854775807 or exists about["d"]"#,
    ];
    Target::new(samples.map(Vec::from).into(), move |bytes| {
        Filter::parse(&String::from_utf8_lossy(bytes), &values, catalog.get("shop.items")?).map(drop)
    })
}

fn arrow_files() -> Vec<Vec<u8>> {
    let columns: [(_, ArrayRef); 2] =
        [("n", Arc::new(Int64Array::from(vec![Some(1), None]))), ("s", Arc::new(StringArray::from(vec!["a", "bc"])))];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    file.write(&rows).unwrap();
    stream.write(&rows).unwrap();
    vec![file.into_inner().unwrap(), stream.into_inner().unwrap()]
}

/// Detects a file's format, and reads all its rows, as a load does.
pub fn files() -> Target {
    let csv = "id,name,price,day,paid\n1,Zoë,12.5,2026-01-31,true\n2,\"Lee, \"\"Al\"\"\nLee\",-1e3,,false\n";
    let texts = vec![
        csv.into(),
        [0xfeff].into_iter().chain(csv.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
        b"Bericht\r\n\r\nTag;Betrag;Wer\r\n31.01.2026 10:15;1.234,50;M\xfcller\r\n01.02.2026 09:00;-7,25;Bo\r\n".into(),
        b"at\tshare\n2026-01-31T10:15:00.123+02:00\t12%\n2026-02-01T00:00:00Z\t7%\n".into(),
        br#"[{"id": 1, "tags": ["a", "\u00e9"], "more": {"x": null}}, {"id": 18446744073709551615, "v": 1e-3}]"#.into(),
        b"{\"id\": 1, \"day\": \"2026-01-31\"}\n{\"id\": 2, \"v\": [0.5, 1]}\n".into(),
    ];
    let folder = tempfile::tempdir().unwrap();
    let options = ReadOptions::default();
    Target::new([texts, arrow_files(), fixtures("backup/tables/**/*")].concat(), move |bytes| {
        let path = folder.path().join("file");
        std::fs::write(&path, bytes).unwrap();
        let inputs = Input::find(&[path])?;
        let files = [DataFile::scan(&inputs[0], &options)?];
        let mut rows = files[0].read(&infer_columns(&files, &[])?, 0)?;
        while rows.next_batch(&|_, _| Ok(None))?.is_some() {}
        Ok(())
    })
}

/// A batch as a broker sends it, and the JSON in its records.
pub fn records() -> Target {
    let inner = Type::Struct(vec![("n".into(), Type::Int8), ("tags".into(), Type::Array(Box::new(Type::Text)))]);
    let columns =
        [("id", Type::Int64), ("at", Type::Timestamp), ("text", Type::Text), ("in", inner), ("any", Type::Json)];
    let mut decoder = RecordDecoder::new(
        &RecordFormat::json(),
        &columns.map(|(name, data_type)| Column::new(name, data_type, true)),
        None,
    )
    .unwrap();
    let values: [&[u8]; 3] = [
        br#"{"id": -12, "at": "2026-01-31 10:15:00.123", "text": "a\u00e9", "in": {"n": 1, "tags": ["a"]}}"#,
        br#"{"ID":1e2,"at":1769854500123,"in":null,"any":[{"a":true}],"other":"x"}"#,
        br#"{"schema": {"type": "struct", "fields": []}, "payload": {"id": 1}}"#,
    ];
    let samples = [&values[..1], &values[1..2], &values].map(|values| sample_record_batch(values).to_vec());
    Target::new(samples.into(), move |bytes| {
        // Fix the batch's length and checksum, so that its records are parsed.
        let mut batch = bytes.to_vec();
        if let Some((header, rest)) = batch.split_at_mut_checked(21) {
            header[8..12].copy_from_slice(&(bytes.len() as u32 - 12).to_be_bytes());
            header[17..].copy_from_slice(&crc32c::crc32c(rest).to_be_bytes());
        }
        let fetched = decode_record_batches(&batch)?;
        let values: Vec<_> = (0..fetched.len()).filter_map(|record| fetched.value(record)).collect();
        let decoded = block_on(decoder.decode(&values))?;
        assert_eq!(decoded.rows.num_rows() + decoded.bad.len(), values.len());
        Ok(())
    })
}
