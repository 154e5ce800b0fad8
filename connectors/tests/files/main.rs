//! Files as people save them give the same table as a clean one, or an error that says what to do.

mod csv;
mod encodings;
mod formats;
mod json;
mod values;

use std::io::Write;

use arrow_cast::display::{ArrayFormatter, FormatOptions};
use ticklane_connectors::files::{DataFile, Input, ReadOptions, infer_columns};
use ticklane_core::Result;
use ticklane_core::schema::Column;

const CLEAN: &str = "id,name,price,day,paid\n\
    1,Zoë,12.5,2026-01-31,true\n\
    2,\"Lee, \"\"Al\"\"\",-0.25,2026-02-01,false\n\
    3,\"two\nlines\",,,\n\
    4,Müller €,1234.75,2026-12-25,true\n";
const SEMICOLONS: &str = "id;name;price;day;paid\n\
    1;Zoë;12,5;31.01.2026;WAHR\n\
    2;\"Lee, \"\"Al\"\"\";-0,25;01.02.2026;FALSCH\n\
    3;\"two\nlines\";;;\n\
    4;Müller €;1.234,75;25.12.2026;WAHR\n";
const COLUMNS: &str = "id BIGINT, name TEXT, price DOUBLE, day DATE, paid BOOLEAN";
const ROWS: [&str; 4] = [
    "1|Zoë|12.5|2026-01-31|true",
    "2|Lee, \"Al\"|-0.25|2026-02-01|false",
    "3|two\nlines|∅|∅|∅",
    "4|Müller €|1234.75|2026-12-25|true",
];

#[derive(Debug)]
struct Table {
    columns: String,
    rows: Vec<String>,
    notes: String,
}

/// What a load would write after `skip` rows, into `columns` or else into a new table.
fn load_with(bytes: impl AsRef<[u8]>, options: &ReadOptions, columns: Option<&[Column]>, skip: u64) -> Result<Table> {
    // The name misleads on purpose.
    let mut file = tempfile::Builder::new().suffix(".xls").tempfile().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    let inputs = Input::find(&[file.path().into()])?;
    let files = [DataFile::scan(&inputs[0], options)?];
    let columns = columns.map_or_else(|| infer_columns(&files, &[]), |columns| Ok(columns.to_vec()))?;
    let mut reader = files[0].read(&columns, skip)?;
    let mut rows = Vec::new();
    while let Some(batch) = reader.next_batch(&|_, _| Ok(None))? {
        let format = FormatOptions::default().with_null("∅");
        let cells: Vec<_> =
            batch.columns().iter().map(|values| ArrayFormatter::try_new(values, &format).unwrap()).collect();
        let line = |row| cells.iter().map(|cells| cells.value(row).to_string()).collect::<Vec<_>>().join("|");
        rows.extend((0..batch.num_rows()).map(line));
    }
    let columns = columns.iter().map(Column::to_string).collect::<Vec<_>>().join(", ");
    Ok(Table { columns, rows, notes: reader.notes().join("\n") })
}

#[track_caller]
fn load_as(bytes: impl AsRef<[u8]>, options: ReadOptions) -> Table {
    match load_with(&bytes, &options, None, 0) {
        Ok(table) => table,
        Err(error) => panic!("{error}: {:?}", String::from_utf8_lossy(bytes.as_ref())),
    }
}

#[track_caller]
fn load(bytes: impl AsRef<[u8]>) -> Table {
    load_as(bytes, ReadOptions::default())
}

#[track_caller]
fn assert_clean(bytes: impl AsRef<[u8]>, note: &str) {
    let table = load(&bytes);
    let shown = String::from_utf8_lossy(bytes.as_ref());
    assert_eq!((table.columns.as_str(), table.rows), (COLUMNS, ROWS.map(String::from).to_vec()), "{shown:?}");
    assert!(table.notes.contains(note), "{note:?} is not in {:?}", table.notes);
}

#[track_caller]
fn assert_rejected(bytes: impl AsRef<[u8]>, cause: &str) {
    match load_with(&bytes, &ReadOptions::default(), None, 0) {
        Ok(table) => panic!("{:?} gave {table:?}", String::from_utf8_lossy(bytes.as_ref())),
        Err(error) => assert!(error.to_string().contains(cause), "{cause:?} is not in: {error}"),
    }
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}
