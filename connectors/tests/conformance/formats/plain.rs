//! CSV and raw records.

use super::*;

#[tokio::test]
async fn a_csv_record_is_exactly_one_line() {
    let columns = columns(&[("id", Type::Int64), ("name", Type::Text)]);
    let cases: &[(&[u8], &str)] = &[
        (b"1;a,b", "1 | a,b"),
        (b"2;\"x;\"\"y\"\"\n\"\r\n", "2 | x;\"y\"\n"),
        (b";", "NULL | NULL"),
        (b"\"3\";\"\"", "3 | "),
        (b"\xef\xbb\xbf4;5'6\"", "4 | 5'6\""),
        (b"1;a\n2;b", "! more than one line"),
        (b"\n1;a", "! more than one line"),
        (b"1;\"open", "! a quote is not closed"),
        (b"1;\"open\"\"", "! a quote is not closed"),
        (b"1;\"a\"b", "! text follows it"),
        (b"x;a;b", "! it has 3 fields, but there are 2 columns"),
        (b"1", "! it has 1 fields"),
        (b"", "! it has 1 fields"),
        (b"1;\xff", "! not UTF-8"),
        (b"id;name", "! column id: \"id\" is not a valid BIGINT"),
        (b"1.5;a", "! not a valid BIGINT"),
        (b"7; \"a\"", "7 |  \"a\""),
        (b"7;\"a\" ", "! text follows it"),
        (b" 6 ; b ", "6 |  b "),
    ];
    check(&format(&[("format", "csv"), ("delimiter", ";")]), &columns, cases).await;
}

#[tokio::test]
async fn csv_holds_every_type() {
    let csv = format(&[("format", "csv")]);
    let all = every_type();
    check_round_trip(
        &mut RecordEncoder::new(&csv, &all, None, "").unwrap(),
        &mut RecordDecoder::new(&csv, &all, None).unwrap(),
    )
    .await;

    let columns = columns(&[("a", Type::Text), ("b", Type::Bytes), ("c", array(Type::Int32))]);
    let rows = rows(&columns, &[r#"{"a":"","b":"AP8=","c":[1,2]}"#, r#"{"a":"say \"hi\""}"#]).await;
    let records = RecordEncoder::new(&csv, &columns, None, "").unwrap().encode(&rows).unwrap();
    assert_eq!(texts(&records), [r#""",\x00ff,"[1,2]""#, r#""say ""hi""",,"#]);
}

#[tokio::test]
async fn a_raw_record_is_the_value_of_the_only_column() {
    async fn round_trip(kind: Type, record: &[u8], shown: &str, bad: &[(&[u8], &str)]) {
        let raw = RecordFormat::raw();
        let columns = columns(&[("v", kind)]);
        check(&raw, &columns, &[bad, &[(record, shown)]].concat()).await;
        let rows = decode(&mut RecordDecoder::new(&raw, &columns, None).unwrap(), &columns, &[record]).await.rows;
        assert_eq!(bytes(&RecordEncoder::new(&raw, &columns, None, "").unwrap().encode(&rows).unwrap()), [record]);
    }
    round_trip(Type::Text, "é".as_bytes(), "é", &[(b"\xff", "! not UTF-8")]).await;
    round_trip(Type::Bytes, b"\\x\xff", "5c78ff", &[]).await;
    round_trip(Type::Json, b"[1, 2]", "[1, 2]", &[(b"[1] 2", "! not a valid JSON"), (b"", "! JSON")]).await;
    round_trip(Type::Int16, b"\x01\x00", "256", &[]).await;
    round_trip(Type::Int32, b"\xff\xff\xff\xfe", "-2", &[(b"12", "! has 4 bytes, but this has 2")]).await;
    round_trip(Type::Int64, b"\0\0\0\x01\0\0\0\0", "4294967296", &[(b"\0\0\0\x01", "! has 8 bytes")]).await;
    round_trip(Type::Float64, b"\x3f\xf8\0\0\0\0\0\0", "1.5", &[]).await;

    let text = columns(&[("v", Type::Text)]);
    let records =
        RecordEncoder::new(&RecordFormat::raw(), &text, None, "").unwrap().encode(&rows(&text, &["{}"]).await).unwrap();
    assert!(records.is_null(0));
    assert!(
        invalid_message(RecordDecoder::new(&RecordFormat::raw(), &every_type(), None)).contains("takes one column")
    );
    assert!(
        invalid_message(RecordEncoder::new(&RecordFormat::raw(), &columns(&[("v", Type::Date)]), None, ""))
            .ends_with("(v DATE)")
    );
}
