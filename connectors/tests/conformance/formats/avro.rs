//! Records are spelled in hex. An integer is doubled, so `02` is 1 and `01` is -1.

use serde_json::{Value, json};

use super::*;

fn avro() -> RecordFormat {
    format(&[("format", "avro")])
}

fn inline(schema: &str) -> RecordFormat {
    format(&[("format", "avro"), ("schema", schema)])
}

/// The schema of records with one field `v`.
fn of_one(kind: Value) -> String {
    json!({"type": "record", "name": "R", "fields": [{"name": "v", "type": kind}]}).to_string()
}

const ORDER: &str = r#"{"type": "record", "name": "Order", "namespace": "shop", "fields": [
    {"name": "Id", "type": {"type": "string", "logicalType": "uuid"}},
    {"name": "state", "type": {"type": "enum", "name": "State", "symbols": ["NEW", "PAID"]}},
    {"name": "was", "type": ["State", "null"]},
    {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 64, "scale": 2}},
    {"name": "tax", "type": {"type": "fixed", "name": "T", "size": 20, "logicalType": "decimal", "precision": 5, "scale": 1}},
    {"name": "day", "type": {"type": "int", "logicalType": "date"}},
    {"name": "time", "type": {"type": "int", "logicalType": "time-millis"}},
    {"name": "at", "type": ["null", {"type": "long", "logicalType": "timestamp-millis"}]},
    {"name": "any", "type": {"type": "array", "items": ["null", "int", "string", "geo.Address"]}},
    {"name": "homes", "type": {"type": "map", "values": "geo.Address"}}]}"#;
const ADDRESS: &str = r#"{"type": "record", "name": "geo.Address", "fields": [{"name": "zip", "type": "Zip"}]}"#;
const ZIP: &str = r#"{"type": "fixed", "name": "Zip", "namespace": "geo", "size": 2}"#;
/// Made by `AvroSerializer` of confluent-kafka for Python.
const AN_ORDER: &str = "\
    4830303030303030302d303030302d303030302d303030302d30303030303030303030303702020601e240ffffffffffffffffffffffff\
    fffffffffffffffbcebf02dcacc40a02dcbccccaef6608000202040674776f066162000204c3a9636400";

#[tokio::test]
async fn a_schema_with_references_gives_columns_and_rows() {
    let mock = MockRegistry::open();
    mock.add(1, "AVRO", ZIP, &[]);
    mock.add(2, "AVRO", ADDRESS, &[("geo.Zip", 1)]);
    mock.add(3, "AVRO", ORDER, &[("geo.Address", 2), ("geo.Zip", 1)]);
    let columns = mock.columns(&avro()).await;
    assert_eq!(
        described(&columns),
        "\"Id\" TEXT, state TEXT, was TEXT, price DECIMAL(38, 2), tax DECIMAL(5, 1), day DATE, time TIME, \
         at TIMESTAMPTZ, any TEXT[], homes MAP(TEXT, STRUCT<zip BYTEA>)"
    );
    let order = framed(3, AN_ORDER);
    let row = "00000000-0000-0000-0000-000000000007 | PAID | NULL | 1234.56 | -0.5 | 2026-01-02 | 03:04:05.678 | \
               2026-01-02T03:04:05.678Z | [NULL, 1, two, {\"zip\":\"YWI=\"}] | {é: {zip: 6364}}";
    check_with(&mut mock.decoder(&avro(), &columns), &columns, &[(&order, row)]).await;
    check_isolation(&mut mock.decoder(&avro(), &columns), &columns, &[&order]).await;

    let chosen = super::columns(&[("homes", Type::Json), ("absent", Type::Int32), ("price", Type::Float64)]);
    let row = r#"{"é":{"zip":"Y2Q="}} | NULL | 1234.56"#;
    check_with(&mut mock.decoder(&avro(), &chosen), &chosen, &[(&order, row)]).await;
}

#[tokio::test]
async fn a_bad_record_affects_no_other() {
    let schema = r#"{"type": "record", "name": "R", "fields": [
        {"name": "id", "type": "long"}, {"name": "name", "type": ["null", "string"]},
        {"name": "unused", "type": {"type": "array", "items": "string"}}]}"#;
    let cases = [
        ("02 02 0261 00", "1 | a"),
        ("04 02 0662", "! it ends in the middle"),
        ("6263 00", "! not Avro of its schema"),
        ("06 00 00", "3 | NULL"),
        ("08 00 00 08 00 00", "! 3 bytes follow the end"),
        ("", "! not Avro"),
        ("02 02 02ff 00", "! column name: text that is not UTF-8"),
        ("0a 00 02 02ff 00", "5 | NULL"),
        ("02 04 0261 00", "! not Avro of its schema"),
        ("02 01 00", "! not Avro of its schema"),
        ("02 02 feffffffffffffff7f", "! it ends in the middle"),
        ("02 02 01", "! not Avro of its schema"),
        ("02 00 feffffff07 00", "! not Avro of its schema"),
        ("02 00 ffffffffffffffffff01 00", "! not Avro of its schema"),
        ("8080808010 00 00", "! column id: 2147483648 is not a valid INT"),
        ("0c 00 01 04 0278 00", "6 | NULL"),
    ];
    let columns = columns(&[("id", Type::Int32), ("name", Type::Text)]);
    check(&inline(schema), &columns, &cases.map(|(digits, expected)| (hex(digits), expected))).await;

    let symbols = of_one(json!({"type": "enum", "name": "E", "symbols": ["A"]}));
    let cases = [([0], "A"), ([2], "! a symbol that its enum lacks"), ([1], "! a symbol that its enum lacks")];
    check(&inline(&symbols), &super::columns(&[("v", Type::Text)]), &cases).await;
    let doubles = [(2.0_f64.to_le_bytes(), "2"), (1.5_f64.to_le_bytes(), "! 1.5 is not a valid BIGINT")];
    check(&inline(&of_one(json!("double"))), &super::columns(&[("v", Type::Int64)]), &doubles).await;
}

#[test]
fn a_schema_that_cannot_be_read_within_bounds_is_rejected() {
    let rejected =
        |schema: &str| invalid_message(RecordDecoder::new(&inline(schema), &columns(&[("v", Type::Json)]), None));
    assert!(rejected("{").starts_with("the option schema: it is not JSON"));
    assert!(rejected(&of_one(json!("Nothing"))).ends_with("the type Nothing is not defined"));
    assert!(rejected(&of_one(json!(["null", "R"]))).contains("holds itself"));
    assert!(rejected(&of_one(json!({"type": "array", "items": "null"}))).contains("items hold nothing"));
    assert!(rejected(&of_one(json!({"type": "array"}))).contains("lacks its \"items\""));
    let doubling = (1..20).fold(json!({"type": "fixed", "name": "t0", "size": 1}), |inner, level| {
        let fields = json!([{"name": "a", "type": inner}, {"name": "b", "type": format!("t{}", level - 1)}]);
        json!({"type": "record", "name": format!("t{level}"), "fields": fields})
    });
    assert!(rejected(&of_one(doubling)).contains("over 50000 types"));
    assert!(rejected(&of_one(json!("int")).replace("\"v\"", "\"w\"")).ends_with("which has w"));
}

#[tokio::test]
async fn a_key_may_be_a_bare_value() {
    let mock = MockRegistry::open();
    mock.add(1, "AVRO", r#""string""#, &[]);
    let key = framed(1, "04 6869");
    let one = columns(&[("k", Type::Text)]);
    check_with(&mut mock.decoder(&avro().for_keys(), &one), &one, &[(&key, "hi")]).await;
    let two = columns(&[("k", Type::Text), ("l", Type::Text)]);
    check_with(&mut mock.decoder(&avro().for_keys(), &two), &two, &[(&key, "! there are 2 columns")]).await;
}

#[tokio::test]
async fn rows_of_every_type_round_trip() {
    let mock = MockRegistry::open();
    let columns = every_type();
    check_round_trip(&mut mock.encoder(&avro(), &columns).unwrap(), &mut mock.decoder(&avro(), &columns)).await;

    let rejected = |name, kind| invalid_message(mock.encoder(&avro(), &super::columns(&[(name, kind)])));
    assert!(rejected("count(*)", Type::Int64).contains("rename it with AS"));
    assert!(rejected("m", map(Type::Bytes, Type::Text)).starts_with("m: Avro has no MAP(BYTEA, TEXT)"));
}

#[tokio::test]
async fn debezium_changes_are_read_with_the_types_of_kafka_connect() {
    let named = |base: Value, name: &str| json!(["null", {"type": base, "connect.name": name}]);
    let scaled = json!({"type": "record", "name": "VariableScaleDecimal", "namespace": "io.debezium.data",
        "fields": [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}],
        "connect.name": "io.debezium.data.VariableScaleDecimal"});
    let row = json!({"type": "record", "name": "Value", "fields": [
        {"name": "id", "type": {"type": "int", "connect.default": 0}, "default": 0},
        {"name": "at", "type": named(json!("long"), "io.debezium.time.MicroTimestamp")},
        {"name": "day", "type": named(json!("int"), "io.debezium.time.Date")},
        {"name": "doc", "type": named(json!("string"), "io.debezium.data.Json")},
        {"name": "n", "type": ["null", scaled]}]});
    let envelope = json!({"type": "record", "name": "Envelope", "namespace": "db.public.t", "fields": [
        {"name": "before", "type": ["null", row], "default": null},
        {"name": "after", "type": ["null", "Value"], "default": null},
        {"name": "op", "type": "string"}]});
    let mock = MockRegistry::open();
    let debezium = format(&[("format", "avro"), ("envelope", "debezium")]);
    mock.add(1, "AVRO", &envelope.to_string(), &[]);
    let columns = mock.columns(&debezium).await;
    assert_eq!(described(&columns), "id INT, at TIMESTAMP, day DATE, doc JSON, n TEXT");
    mock.add(2, "AVRO", &of_one(json!("int")), &[]);
    let cases = [
        (
            framed(1, "00 02 02 0202 0202 02047b7d 0206043039 0263"),
            "1 | 1970-01-01T00:00:00.000001 | 1970-01-02 | {} | 12.345",
        ),
        (framed(1, "00 02 04 00 00 00 00 0275"), "2 | NULL | NULL | NULL | NULL"),
        (framed(1, "02 02 00 00 00 00 00 0264"), "- 1 | NULL | NULL | NULL | NULL"),
        (framed(1, "00 00 0274"), "! was truncated"),
        (framed(2, "02"), "! not in Debezium's envelope"),
    ];
    check_with(&mut mock.decoder(&debezium, &columns), &columns, &cases).await;
    assert!(
        invalid_message(columns_from_schema(&debezium, &mock.client(), "s").await).contains("not Debezium's envelope")
    );
}

#[tokio::test]
async fn debezium_changes_are_written_with_one_type_for_both_sides() {
    let mock = MockRegistry::open();
    let debezium = format(&[("format", "avro"), ("envelope", "debezium")]);
    let columns = columns(&[("id", Type::Int64), ("place", record(&[("zip", Type::Int32)]))]);
    let before = rows(&columns, &["{}", r#"{"id":1}"#, r#"{"id":2}"#]).await;
    let after = rows(&columns, &[r#"{"id":1}"#, r#"{"id":2,"place":{"zip":3}}"#, "{}"]).await;
    let mut encoder = mock.encoder(&debezium, &columns).unwrap();
    encoder.prepare().await.unwrap();
    let records = encoder.encode_changes(&before, &after, b"cud", 5).unwrap();
    let expected = ["00 02020200 0263 020a", "02020200 020204020206 0275 020a", "02020400 00 0264 020a"];
    assert_eq!(bytes(&records), expected.map(|digits| framed(1, digits)));
    assert_eq!(mock.columns(&debezium).await, columns);
}

#[tokio::test]
async fn debeziums_placeholder_and_fillers_are_not_read() {
    let dates = json!({"type": "array", "items": {"type": "int", "connect.name": "io.debezium.time.Date"}});
    let row = json!({"type": "record", "name": "Value", "fields": [
        {"name": "doc", "type": {"type": "string", "connect.name": "io.debezium.data.Json"}},
        {"name": "days", "type": dates}]});
    let envelope = json!({"type": "record", "name": "Envelope", "fields": [
        {"name": "before", "type": ["null", row]}, {"name": "after", "type": ["null", "Value"]},
        {"name": "op", "type": "string"}]});
    let format = format(&[("format", "avro"), ("envelope", "debezium"), ("schema", &envelope.to_string())]);
    let columns = columns(&[("doc", Type::Json), ("days", array(Type::Date))]);
    let mut decoder = RecordDecoder::new(&format, &columns, None).unwrap();
    decoder.ignore_in_deletes("doc");
    let text = b"__debezium_unavailable_value";
    let numbers = text.iter().flat_map(|byte| [byte << 1 | 0x80, 1]).collect();
    let update = [hex("00 02 38"), text.to_vec(), hex("38"), numbers, hex("00 0275")].concat();
    let decoded = decode(&mut decoder, &columns, &[update, hex("02 00 00 00 0264")]).await;
    assert_eq!(show(&decoded.rows), ["NULL | NULL", "NULL | []"]);
    assert_eq!(decoded.unchanged, [(0, 0), (0, 1)]);
}

#[tokio::test]
async fn the_branches_of_a_union_can_be_named() {
    let door = |name: &str| json!({"type": "record", "name": name, "fields": [{"name": "door", "type": "string"}]});
    let events = json!(["null", door("home.Opened"), door("home.Closed"), door("shop.Closed"), "long"]);
    let mock = MockRegistry::open();
    mock.add(1, "AVRO", &events.to_string(), &[]);
    mock.add(2, "AVRO", &of_one(events), &[]);
    let named = format(&[("format", "avro"), ("unions", "named")]);
    let derived = mock.columns(&named).await;
    let fields = ["Opened", "home.Closed", "shop.Closed"].map(|name| (name, record(&[("door", Type::Text)])));
    assert_eq!(derived[0].data_type, record(&[&fields[..], &[("long", Type::Int64)]].concat()));
    let cases = [(framed(2, "08 02"), "{Opened: NULL, home.Closed: NULL, shop.Closed: NULL, long: 1}")];
    check_with(&mut mock.decoder(&named, &derived), &derived, &cases).await;

    let text = columns(&[("v", Type::Text)]);
    let cases = [
        (framed(2, "02 0261"), r#"{"Opened":{"door":"a"}}"#),
        (framed(2, "04 0261"), r#"{"home.Closed":{"door":"a"}}"#),
        (framed(2, "00"), "NULL"),
        (framed(2, "0a"), "! no such branch"),
    ];
    check_with(&mut mock.decoder(&named, &text), &text, &cases).await;
    check_with(&mut mock.decoder(&avro(), &text), &text, &[(&cases[0].0, r#"{"door":"a"}"#)]).await;
    let whole = columns(&[("opened", Type::Json), ("long", Type::Int64)]);
    let cases = [(framed(1, "02 0261"), r#"{"door":"a"} | NULL"#), (framed(2, "02 0261"), "NULL | NULL")];
    check_with(&mut mock.decoder(&named, &whole), &whole, &cases).await;
}
