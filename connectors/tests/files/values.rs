//! Types, and the spellings of their values.

use ticklane_connectors::files::{DateOrder, DecimalMark};
use ticklane_core::schema::Type;

use super::*;

/// A file whose column `v` has these values, which have `|` between them.
fn file(values: &str) -> String {
    values.split('|').fold("k,v\n".to_owned(), |text, value| format!("{text}x,\"{value}\"\n"))
}

fn values(table: &Table) -> String {
    table.rows.iter().map(|row| &row[2..]).collect::<Vec<_>>().join("|")
}

#[track_caller]
fn assert_reads(data_type: &str, cases: &[(&str, &str)]) {
    for (written, expected) in cases {
        let table = load(file(written));
        assert_eq!((table.columns.clone(), values(&table)), (format!("k TEXT, v {data_type}"), expected.to_string()));
    }
}

#[test]
fn numbers() {
    assert_reads(
        "BIGINT",
        &[
            ("1|-2|+3|−4| 5 |0", "1|-2|3|-4|5|0"),
            ("9223372036854775807|-9223372036854775808", "9223372036854775807|-9223372036854775808"),
            ("1|NA|N/A|NULL|\\N|null|#N/A|", "1|∅|∅|∅|∅|∅|∅|∅"),
            ("1,234|1,234,567", "1234|1234567"),
            ("1.234|1.234.567", "1234|1234567"),
            ("1\u{a0}234|1'234", "1234|1234"),
        ],
    );
    assert_reads(
        "DOUBLE",
        &[
            ("1|2.5|1e3|.5|1.5E-3|NA", "1.0|2.5|1000.0|0.5|0.0015|∅"),
            ("1.125|2.250", "1.125|2.25"),
            ("1,125|2,5|3", "1.125|2.5|3.0"),
            ("1,234|0,001", "1.234|0.001"),
            ("1,234|1,234.5", "1234.0|1234.5"),
            ("1.234|1 234,5", "1234.0|1234.5"),
            ("1|NaN|-inf", "1.0|NaN|-inf"),
        ],
    );
    assert_eq!(load("price\n1,5\n2\n3,25\n").rows, ["1.5", "2.0", "3.25"]);
}

#[test]
fn what_a_type_would_change_stays_text() {
    let cases = [
        "1|007|NA",
        "1|99999999999999999999",
        "9223372036854775808",
        "0.5|9007199254740993",
        "1e999",
        "+4930123456",
        "612 345 678",
        "192.168.100.200",
        "1.5|2,5",
        "1.2.10|1.3.11",
        "5%|$5",
        "nan|inf",
        "NA|NULL",
        "F|F",
        "NO",
        "T|N",
        "2023-02-31",
        "25/12/2026|12/25/2026",
        "2026-01-01 10:00|2026-01-01 10:00Z",
        "25:00",
    ];
    assert_reads("TEXT", &cases.map(|case| (case, case)));
}

#[test]
fn surprising_conversions_get_a_note() {
    let cases = [
        ("1|007", "as numbers would lose digits or signs: v"),
        ("$5|$6", "units or signs beside the numbers: v"),
        ("5 kg", "units or signs beside the numbers: v"),
        ("1|#DIV/0!", "v is text, with \"#DIV/0!\" on line 3"),
        ("1.123456789012345678", "rounded to the 17 digits of a DOUBLE: v"),
        ("25/12/68", "taken as 1969 to 2068: v"),
        ("1|NA", "words for NULL, such as NA: v"),
    ];
    for (written, note) in cases {
        let notes = load(file(written)).notes;
        assert!(notes.contains(note), "{notes}");
    }
    assert_eq!(load(file("0.30000000000000004|1")).notes, "CSV with commas, UTF-8");
}

#[test]
fn type_inference_reads_to_the_last_row() {
    let text = format!("a,b,c\n{}x,0.5,25/12/2026\n", "1,1,03/04/2026\n".repeat(40_000));
    let table = load(text);
    assert_eq!((table.columns.as_str(), table.rows[0].as_str()), ("a TEXT, b DOUBLE, c DATE", "1|1.0|2026-04-03"));
    assert!(table.notes.contains("a is text, with \"x\" on line 40002"), "{}", table.notes);
}

#[test]
fn booleans() {
    let cases = ["true|false", "TRUE|False", "yes|No", "Y|N", "t|f", "on|off"];
    assert_reads("BOOLEAN", &cases.map(|case| (case, "true|false")));
    assert_reads("BOOLEAN", &[("yes|NA", "true|∅")]);
}

#[test]
fn dates() {
    let cases = [
        "2026-04-03|2026-12-25",
        "2026/4/3|2026.12.25",
        "03/04/2026|25/12/2026",
        "4/3/2026|12/25/2026",
        "4/3/26|12/25/26",
        "03-04-2026|25-12-2026",
        "3.4.2026|25.12.26",
        "3 Apr 2026|25-DEC-26",
        "April 3rd, 2026|Friday, Dec. 25, 2026",
    ];
    assert_reads("DATE", &cases.map(|case| (case, "2026-04-03|2026-12-25")));
    assert_reads(
        "DATE",
        &[("03.04.2026", "2026-04-03"), ("01/01/2026", "2026-01-01"), ("2024-02-29|NA|\\N", "2024-02-29|∅|∅")],
    );
}

#[test]
fn times() {
    assert_reads("TIME", &[("9:05|23:59:59.5|12:00 AM|12:30pm", "09:05:00|23:59:59.500|00:00:00|12:30:00")]);
    let local = ["2026-12-25T15:04:00", "2026-12-25 15:04", "12/25/2026 3:04 PM", "25.12.2026, 15:04:00,000"];
    assert_reads("TIMESTAMP", &local.map(|case| (case, "2026-12-25T15:04:00")));
    assert_reads(
        "TIMESTAMP",
        &[("1969-12-31|1969-12-31 23:59:59.123456", "1969-12-31T00:00:00|1969-12-31T23:59:59.123456")],
    );
    let zoned = [
        "2026-12-25T15:04:00Z",
        "2026-12-25 20:34:00+05:30",
        "2026-12-25 10:04:00 -0500",
        "2026-12-26 00:04+09",
        "2026-12-25 15:04:00 UTC",
        "Fri, 25 Dec 2026 15:04:00 GMT",
    ];
    assert_reads("TIMESTAMPTZ", &zoned.map(|case| (case, "2026-12-25T15:04:00Z")));
}

#[test]
fn what_is_ambiguous_names_its_column_and_its_flag() {
    let dates = file("03/04/2026|05/06/2026");
    assert_rejected(&dates, "column v: \"03/04/2026\" on line 2 may be more than one date");
    assert_rejected(&dates, "--date-order dmy or --date-order mdy");
    assert_rejected(file("26-12-25"), "--date-order dmy or --date-order ymd");
    let ordered = |order| values(&load_as(&dates, ReadOptions { date_order: Some(order), ..ReadOptions::default() }));
    assert_eq!(ordered(DateOrder::DayFirst), "2026-04-03|2026-06-05");
    assert_eq!(ordered(DateOrder::MonthFirst), "2026-03-04|2026-05-06");

    for (text, point, comma) in [(file("1,234").as_str(), "1234", "1.234"), ("k;v\nx;1.234\n", "1.234", "1234")] {
        assert_rejected(text, "give --decimal point or --decimal comma");
        let marked = |mark| values(&load_as(text, ReadOptions { decimal: Some(mark), ..ReadOptions::default() }));
        assert_eq!([marked(DecimalMark::Point), marked(DecimalMark::Comma)], [point, comma]);
    }
}

#[test]
fn other_columns_resolve_an_ambiguous_one() {
    assert_eq!(load("a;b\n1.234;2,5\n").rows, ["1234|2.5"]);
    assert_eq!(load("a;b\n1,234;2\n").rows, ["1.234|2"]);
    assert_rejected("a,b\n1.500,\"1,2\"\n", "--decimal");
    assert_eq!(load("a;b\n1.234;2.5\n").rows, ["1.234|2.5"]);
    assert_eq!(load("a,b\n03/04/2026,12/25/2026\n").rows, ["2026-03-04|2026-12-25"]);
    assert_rejected("a,b,c\n03/04/2026,12/25/2026,25/12/2026\n", "column a: ");
}

#[test]
fn a_table_that_exists_takes_the_same_spellings() {
    let into = |data_type: Type, written: &str| {
        let columns = [Column::new("k", Type::Text, true), Column::new("V", data_type, true)];
        let table = load_with(file(written), &ReadOptions::default(), Some(&columns), 0);
        table.map_or_else(|error| error.to_string(), |table| values(&table))
    };
    let money = Type::Decimal { precision: 30, scale: 2 };
    assert_eq!(into(money, "1.234,50|NA|1234567890123456789012,01"), "1234.50|∅|1234567890123456789012.01");
    assert_eq!(into(Type::Int16, "007|12.0|N/A| 1,000"), "7|12|∅|1000");
    assert_eq!(into(Type::Decimal { precision: 5, scale: 2 }, ".5|5.|+1.005|−2|1e2"), "0.50|5.00|1.01|-2.00|100.00");
    assert_eq!(into(Type::Int64, "5.|+5|1e3"), "5|5|1000");
    assert_eq!(into(Type::TimestampTz, "9999-12-31 23:00-05"), "+10000-01-01T04:00:00Z");
    assert_eq!(into(Type::UInt64, "18446744073709551615"), "18446744073709551615");
    assert_eq!(into(Type::Float32, "0,5|NaN"), "0.5|NaN");
    assert_eq!(into(Type::Boolean, "1|0|F|yes"), "true|false|false|true");
    assert_eq!(into(Type::Date, "20260403|25/12/2026 00:00"), "2026-04-03|2026-12-25");
    assert_eq!(into(Type::TimestampTz, "25 Dec 2026 10:00"), "2026-12-25T10:00:00Z");
    assert_eq!(into(Type::Text, "03/04/2026|1,234|NA"), "03/04/2026|1,234|NA");
    assert_eq!(into(Type::Vector(2), "[1, 2]|NULL"), "[1.0, 2.0]|∅");

    assert!(into(Type::Date, "03/04/2026").contains("--date-order"));
    assert!(into(Type::Int32, "1,234").contains("--decimal"));
    let invalid = [
        (Type::Int32, "1|1.5"),
        (Type::Int8, "1|300"),
        (Type::Float32, "1|1e39"),
        (Type::Float64, "1.5|2,5"),
        (Type::Date, "25/12/2026|12/25/2026"),
        (Type::Date, "2026-01-01|2026-01-01 10:00"),
        (Type::Time, "10:00|10"),
        (Type::Timestamp, "2026-01-01|1767323045"),
    ];
    for (data_type, written) in invalid {
        let value = written.split_once('|').unwrap().1;
        assert_eq!(
            into(data_type.clone(), written),
            format!("line 3: column \"V\": \"{value}\" is not a valid {data_type}")
        );
    }
}
