//! JSON Lines, and arrays of objects.

use ticklane_core::schema::Type;

use super::*;

const OBJECTS: [&str; 4] = [
    r#"{"id": 1, "name": "Zo\u00eb", "price": 12.5, "day": "2026-01-31", "paid": true}"#,
    r#"{"paid": false, "day": "1 Feb 2026", "price": -25e-2, "name": "Lee, \"Al\"", "id": 2}"#,
    r#"{"id": 3, "name": "two\nlines", "price": "NA", "day": null}"#,
    r#"{"id":4,"name":"Müller €","price":1234.75,"day":"2026-12-25","paid":true}"#,
];

#[test]
fn lines_and_arrays() {
    for between in ["\n", "\r\n", "\r", "\n\n  \n", ",\n", ""] {
        assert_clean(OBJECTS.join(between), "JSON, UTF-8");
    }
    let array = format!("[\n  {}\n]\n", OBJECTS.join(",\n  ").replace(", \"p", ",\n\"p"));
    assert_clean(&array, "JSON");
    assert_clean(format!("\u{feff}\n{array}[]"), "JSON");
    assert_clean(utf16(&array, u16::to_le_bytes), "JSON, UTF-16LE");
    assert_clean(encoding_rs::WINDOWS_1252.encode(&array).0, "JSON, windows-1252");
    assert_clean(array.replace("\"id\"", "\" ID\""), "JSON");
    assert_eq!(load("[2026] sales\nid,name\n1,x\n").rows, ["1|x"]);
    assert_eq!(load("[id],[name]\n1,x\n").rows, ["1|x"]);
}

#[test]
fn types() {
    let cases = [
        (["\"1\"", "\"2\""], "TEXT", "1 2"),
        (["\"true\"", "\"NA\""], "TEXT", "true NA"),
        (["1", "\"2\""], "BIGINT", "1 2"),
        (["1", "\"x\""], "TEXT", "1 x"),
        (["1.234", "2"], "DOUBLE", "1.234 2.0"),
        (["1", "123456789012345678901234"], "TEXT", "1 123456789012345678901234"),
        (["null", "null"], "TEXT", "∅ ∅"),
        (["[1,null]", "[]"], "BIGINT[]", "[1, ∅] []"),
        (["[1]", "[0.5]"], "DOUBLE[]", "[1.0] [0.5]"),
        (["[\"a\"]", "null"], "TEXT[]", "[a] ∅"),
        (["[1]", "[\"a\"]"], "JSON", "[1] [\"a\"]"),
        (["{\"k\":1.10}", "\"x\""], "JSON", "{\"k\":1.10} \"x\""),
    ];
    for (values, data_type, expected) in cases {
        let table = load(values.map(|value| format!("{{\"v\":{value}}}\n")).concat());
        assert_eq!((table.columns, table.rows.join(" ")), (format!("v {data_type}"), expected.to_owned()));
    }
    let point = Type::Struct(vec![("x".into(), Type::Int32), ("y".into(), Type::Text)]);
    let columns = [Column::new("p", point, true), Column::new("b", Type::Bytes, true)];
    let table = load_with(r#"{"p": {"x": 1}, "b": "00ff"}"#, &ReadOptions::default(), Some(&columns), 0).unwrap();
    assert_eq!(table.rows, ["{x: 1, y: ∅}|00ff"]);
}

#[test]
fn errors_name_their_line() {
    assert_rejected("{\"a\":1}\n\n{\"a\":1,}\n", "line 3 is not valid JSON");
    assert_rejected("[\n{\"a\":1},\n{\n\"a\": NaN}]", "line 4 is not valid JSON");
    assert_rejected("{\"a\":1}\n{\"a\":", "line 2: the file ends within this object");
    assert_rejected("[{\"a\":1},\n{\"a\":2}", "line 2: the file ends before its array is closed");
    assert_rejected("{\"a\":1}\r\n5\r\n", "line 2: a row of JSON must be an object");
    assert_rejected("[[1,2],[3,4]]", "line 1: a row of JSON must be an object");
    assert_rejected("[1,2,3]", "line 1: a row of JSON must be an object");
    assert_rejected("// export\n{\"a\":1,\"b\":2}\n", "line 1: a row of JSON must be an object");
    assert_rejected("{\"a\":1,\"a\":2}", "line 1: the key \"a\" is in one object twice");
    assert_rejected("{\"a\":\"\\ud800\"}", "line 1");
    assert_rejected("{\"a\":\"03/04/2026\"}", "--date-order");
}

#[test]
fn a_long_array_on_one_line_can_be_resumed_at_any_row() {
    let objects: String = (0..70_000).map(|n| format!("{{\"n\":-{n}.5e0,\"é\":\"\\u00e9\"}},")).collect();
    let rest = load_with(format!("[{objects}{{\"late\":true}}]"), &ReadOptions::default(), None, 33_000).unwrap();
    let expected = (33_000..70_000).map(|n| format!("-{n}.5|é|∅")).chain(["∅|∅|true".to_owned()]);
    assert!(rest.rows.into_iter().eq(expected));
}
