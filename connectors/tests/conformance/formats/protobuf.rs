//! Records are spelled in hex. After the schema's id come the indexes, where `00` is the first message.

use super::*;

fn protobuf(more: &[(&str, &str)]) -> RecordFormat {
    format(&[&[("format", "protobuf")], more].concat())
}

const ADDRESS: &str = r#"syntax = "proto3"; package geo; message Address { sint32 zip = 1; }"#;
const ORDER: &str = r#"syntax = "proto3"; package shop;
    import "geo/address.proto"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
    import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    import "google/protobuf/struct.proto"; import "google/type/date.proto"; import "google/type/timeofday.proto";
    message Order {
        enum State { NEW = 0; PAID = 1; }
        uint64 id = 1;
        optional string note = 2;
        State state = 3;
        repeated geo.Address stops = 4;
        map<int32, State> history = 5;
        google.protobuf.Timestamp at = 6;
        google.protobuf.Int32Value rank = 7;
        google.protobuf.Struct extra = 8;
        google.protobuf.Value any = 9;
        google.type.Date day = 10;
        google.type.TimeOfDay time = 11;
        confluent.type.Decimal price = 12 [(confluent.field_meta) = { params: [{ key: "scale", value: "2" }] }];
        oneof payment { string card = 13; bytes token = 14; }
        Order parent = 15;
    }"#;
/// Made by `ProtobufSerializer` of confluent-kafka for Python.
const AN_ORDER: &str = "\
    0008ffffffffffffffffff01120018012202080122002a04080310092a04080210012a0408011000321108ffffffffffffffffff011080\
    cab5ee013a00421d0a1b0a0161121632140a0911000000000000f83f0a0208000a031a01784a061a0474657874520708ea0f100118025a\
    0608031004180562060a0230391802720200ff7a020805";

#[tokio::test]
async fn a_schema_with_imports_gives_columns_and_rows() {
    let mock = MockRegistry::open();
    mock.add(1, "PROTOBUF", ADDRESS, &[]);
    mock.add(2, "PROTOBUF", ORDER, &[("geo/address.proto", 1)]);
    let mut columns = mock.columns(&protobuf(&[])).await;
    assert_eq!(
        described(&columns),
        "id BIGINT UNSIGNED, note TEXT, state TEXT, stops STRUCT<zip INT>[], history MAP(INT, TEXT), at TIMESTAMPTZ, \
         rank INT, extra JSON, any JSON, day DATE, time TIME, price TEXT, card TEXT, token BYTEA, parent JSON"
    );
    columns[14].data_type = record(&[("id", Type::Int32)]);
    let row = "18446744073709551615 |  | PAID | [{zip: -1}, {zip: 0}] | {1: NEW, 2: PAID, 3: 9} | \
               1969-12-31T23:59:59.500Z | 0 | {\"a\":[1.5,null,\"x\"]} | \"text\" | 2026-01-02 | 03:04:05 | 123.45 | \
               NULL | 00ff | {id: 5}";
    let empty = "0 | NULL | NEW | [] | {} | NULL | NULL | NULL | NULL | NULL | NULL | NULL | NULL | NULL | NULL";
    let cases = [(framed(2, AN_ORDER), row), (framed(2, "00"), empty)];
    check_with(&mut mock.decoder(&protobuf(&[]), &columns), &columns, &cases).await;
    check_isolation(&mut mock.decoder(&protobuf(&[]), &columns), &columns, &[framed(2, AN_ORDER)]).await;
}

#[tokio::test]
async fn indexes_name_the_message_and_the_id_its_version() {
    let schema = |before: &str, inner: &str| {
        format!(
            r#"syntax = "proto3"; package p; message First {{ string v = 1; }}
            message Outer {{ {before} message Inner {{ {inner} }} }}"#
        )
    };
    let entry = "message MEntry { option map_entry = true; string key = 1; int32 value = 2; } repeated MEntry m = 1;";
    let mock = MockRegistry::open();
    mock.add(1, "PROTOBUF", &schema("map<string, int32> m = 1;", "int32 v = 1;"), &[]);
    mock.add(2, "PROTOBUF", &schema(entry, "string added = 2; int64 v = 1;"), &[]);
    // `message M { int32 v = 1; }`, compiled.
    mock.add(3, "PROTOBUF", "CgdtLnByb3RvIhEKAU0SDAoBdhgBIAEoBVIBdmIGcHJvdG8z", &[]);
    let cases = [
        (framed(1, "00 0a0137"), "7 | NULL"),
        (framed(1, "0200 0a0137"), "7 | NULL"),
        (framed(1, "040200 0801"), "1 | NULL"),
        (framed(2, "040202 120178 0802"), "2 | x"),
        (framed(3, "00 0803"), "3 | NULL"),
        (framed(1, "0204"), "! name no message"),
        (framed(1, "feffffffffffffff7f 00 00"), "! name no message"),
        (framed(1, "01"), "! no message indexes"),
        (framed(1, ""), "! no message indexes"),
    ];
    let columns = columns(&[("v", Type::Int64), ("added", Type::Text)]);
    check_with(&mut mock.decoder(&protobuf(&[]), &columns), &columns, &cases).await;
    let cases = [(&cases[2].0, "1 | NULL"), (&cases[0].0, "! it is a p.First, and not a Outer.Inner")];
    check_with(&mut mock.decoder(&protobuf(&[("message", "Outer.Inner")]), &columns), &columns, &cases).await;
}

#[tokio::test]
async fn a_bad_record_affects_no_other() {
    let schema = r#"syntax = "proto3"; message Other {} message M { int64 id = 1; string name = 2; M next = 3; }"#;
    let nested = |depth| {
        (0..depth).fold(Vec::new(), |inner: Vec<u8>, _| {
            let mut outer = vec![0x1a];
            prost::encoding::encode_varint(inner.len() as u64, &mut outer);
            [outer, inner].concat()
        })
    };
    let cases = [
        (hex("0801 120161"), "1 | a"),
        (hex("0802 120561"), "! not Protobuf of its schema"),
        (hex("12ffffffffffffffff7f"), "! not Protobuf of its schema"),
        (hex("1201ff"), "! not UTF-8"),
        (hex("0a0161"), "! not Protobuf of its schema"),
        (hex("088080808008"), "! column id: 2147483648 is not a valid INT"),
        (hex("0803 7801"), "3 | "),
        (hex(""), "0 | "),
        (nested(99), "0 | "),
        // No column reads the field.
        (nested(5000), "0 | "),
        (hex(&"7b".repeat(100_000)), "! recursion limit"),
    ];
    let (inline, columns) =
        (protobuf(&[("schema", schema), ("message", "M")]), columns(&[("id", Type::Int32), ("name", Type::Text)]));
    check(&inline, &columns, &cases).await;
    check(&inline, &super::columns(&[("next", Type::Json)]), &[(nested(5000), "! recursion limit")]).await;

    let rejected = |more: &[(&str, &str)]| invalid_message(RecordDecoder::new(&protobuf(more), &columns, None));
    assert!(rejected(&[("schema", schema), ("message", "N")]).ends_with("no message N; it has Other, M"));
    assert!(
        rejected(&[("schema", "\nmessage {")]).starts_with("the option schema: it is not valid Protobuf: line 2:9")
    );
    assert!(rejected(&[("schema", r#"import "Cargo.toml";"#)]).contains("not found"));
}

#[tokio::test]
async fn a_short_record_cannot_stand_for_countless_values() {
    let wide: String = (1..=1000).map(|number| format!("optional int32 f{number} = {number};")).collect();
    let schema = format!("message M {{ repeated Wide v = 1; }} message Wide {{ {wide} }}");
    let cases = [(hex(&"0a00".repeat(3000)), "! two million fields"), (hex("0a020801"), "[{f1: 1}]")];
    check(&protobuf(&[("schema", &schema)]), &columns(&[("v", array(record(&[("f1", Type::Int32)])))]), &cases).await;
}

#[tokio::test]
async fn rows_of_every_type_round_trip() {
    let mock = MockRegistry::open();
    let columns = every_type();
    let format = protobuf(&[]);
    check_round_trip(&mut mock.encoder(&format, &columns).unwrap(), &mut mock.decoder(&format, &columns)).await;
}

#[tokio::test]
async fn a_sink_spells_out_its_schema_or_says_what_does_not_fit() {
    let mock = MockRegistry::open();
    let format = protobuf(&[]);
    let columns = columns(&[("id", Type::Int32), ("stops", array(record(&[("at", Type::Timestamp)])))]);
    let mut encoder = mock.encoder(&format, &columns).unwrap();
    encoder.prepare().await.unwrap();
    let schema = "syntax = \"proto3\";\npackage ticklane;\n\nimport \"google/protobuf/timestamp.proto\";\n\n\
        message Value {\n  optional int32 id = 1;\n  repeated StopsRow stops = 2;\n  \
        message StopsRow {\n    google.protobuf.Timestamp at = 1;\n  }\n}\n";
    assert_eq!(mock.state.lock().registered, schema);
    let rows = rows(&columns, &[r#"{"id":-1,"stops":[{"at":1000}]}"#, r#"{"stops":[null]}"#]).await;
    let expected = framed(1, "00 08ffffffffffffffffff01 1206 0a04 0801 1000");
    assert_eq!(bytes(&encoder.encode(&rows.slice(0, 1)).unwrap()), [expected]);
    assert!(invalid_message(encoder.encode(&rows)).starts_with("stops: Protobuf cannot hold a NULL in an array"));

    let rejected = |named: &[(&str, Type)]| invalid_message(mock.encoder(&format, &super::columns(named)));
    assert!(rejected(&[("a = 1; int32 b", Type::Int32)]).contains("rename it with AS"));
    assert!(rejected(&[("a_b", Type::Int32), ("aB", Type::Int32)]).contains("rename one with AS"));
    assert!(rejected(&[("grid", array(array(Type::Int32)))]).contains("put that in a STRUCT"));
}

#[tokio::test]
async fn the_files_that_registries_have_built_in_can_be_imported() {
    let files = "calendar_period color date datetime dayofweek decimal expr fraction interval latlng localized_text \
                 money month phone_number postal_address quaternion timeofday";
    let imports: Vec<_> = files.split(' ').map(|file| format!(r#"import "google/type/{file}.proto";"#)).collect();
    let message =
        "message M { google.type.Decimal price = 1; google.type.DayOfWeek day = 2; google.type.Month month = 3; }";
    let schema = format!(r#"syntax = "proto3"; {} {message}"#, imports.concat());
    let columns = columns(&[("price", decimal(9, 2)), ("day", Type::Text), ("month", Type::Text)]);
    let cases = [(hex("0a05 0a03312e35 1007 180c"), "1.50 | SUNDAY | DECEMBER")];
    check(&protobuf(&[("schema", &schema)]), &columns, &cases).await;
}
