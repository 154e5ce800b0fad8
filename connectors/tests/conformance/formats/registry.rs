//! What a registry's answers do to records, against a mock registry.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};
use ticklane_connectors::format::SchemaRegistry;

use super::*;

#[derive(Default)]
pub struct MockState {
    /// By the path under which they are served.
    schemas: HashMap<String, Value>,
    /// Sent as it is, in place of every answer.
    canned: Option<String>,
    /// The head of each request.
    requests: Vec<String>,
    /// The text of the schema that was last registered, always as id 1.
    pub registered: String,
}

#[derive(Clone)]
pub struct MockRegistry {
    url: String,
    pub state: Arc<Mutex<MockState>>,
}

fn response(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

impl MockRegistry {
    pub fn open() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { url: format!("http://{}/api/", listener.local_addr().unwrap()), state: Arc::default() };
        let server = mock.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                server.answer(stream);
            }
        });
        mock
    }

    fn answer(&self, mut stream: TcpStream) {
        let mut reader = BufReader::new(&stream);
        let mut head = String::new();
        while reader.read_line(&mut head).unwrap() > 2 {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body).unwrap();
        let mut state = self.state.lock();
        let reply = match (&state.canned, state.schemas.get(head.split([' ', '?']).nth(1).unwrap())) {
            (Some(canned), _) => canned.clone(),
            _ if head.starts_with("POST") => {
                let schema: Value = serde_json::from_slice(&body).unwrap();
                state.registered = schema["schema"].as_str().unwrap().to_owned();
                state.schemas.insert("/api/schemas/ids/1".into(), schema.clone());
                state.schemas.insert("/api/subjects/s/versions/latest".into(), schema);
                response(200, r#"{"id": 1}"#)
            }
            (_, Some(schema)) => response(200, &schema.to_string()),
            (_, None) => response(404, r#"{"error_code": 40403, "message": "Schema not found"}"#),
        };
        state.requests.push(head);
        drop(state);
        // The client hangs up on a reply that is too long.
        let _ = stream.write_all(reply.as_bytes());
    }

    /// Serves a schema by its id, as the first version of the subject named so, and as the newest of subject `s`.
    pub fn add(&self, id: u32, kind: &str, text: &str, references: &[(&str, u32)]) {
        let reference = |(name, id): &(&str, u32)| json!({"name": name, "subject": id.to_string(), "version": 1});
        let mut schema = json!({"schema": text, "references": references.iter().map(reference).collect::<Value>()});
        if kind != "AVRO" {
            schema["schemaType"] = kind.into();
        }
        for path in [&format!("schemas/ids/{id}"), &format!("subjects/{id}/versions/1"), "subjects/s/versions/latest"] {
            self.state.lock().schemas.insert(format!("/api/{path}"), schema.clone());
        }
    }

    pub fn client(&self) -> Arc<SchemaRegistry> {
        Arc::new(SchemaRegistry::new(&self.url, Some(("ann".into(), "hunter2".into()))).unwrap())
    }

    pub fn decoder(&self, format: &RecordFormat, columns: &[Column]) -> RecordDecoder {
        RecordDecoder::new(format, columns, Some(self.client())).unwrap()
    }

    pub fn encoder(&self, format: &RecordFormat, columns: &[Column]) -> Result<RecordEncoder> {
        RecordEncoder::new(format, columns, Some(self.client()), "s")
    }

    pub async fn columns(&self, format: &RecordFormat) -> Vec<Column> {
        columns_from_schema(format, &self.client(), "s").await.unwrap()
    }
}

const OLD: &str = r#"{"type":"record","name":"R","fields":[{"name":"a","type":"int"},{"name":"z","type":"int"}]}"#;
const NEW: &str = r#"{"type":"record","name":"R","fields":[
    {"name":"a","type":"long"},{"name":"middle","type":"int","default":0},{"name":"z","type":"double"}]}"#;

fn avro() -> RecordFormat {
    format(&[("format", "avro")])
}

#[tokio::test]
async fn an_outage_marks_no_record_as_bad() {
    let mock = MockRegistry::open();
    mock.add(1, "AVRO", OLD, &[]);
    mock.add(2, "AVRO", NEW, &[]);
    let columns = columns(&[("a", Type::Int64), ("middle", Type::Int32), ("z", Type::Float64)]);
    let mut decoder = mock.decoder(&avro(), &columns);
    let old = framed(1, "02 04");
    let new = framed(2, "06 08 000000000000f83f");
    check_with(&mut decoder, &columns, &[(&old, "1 | NULL | 2.0")]).await;

    let elsewhere = MockRegistry::open();
    let outages = [
        (String::new(), "cannot be reached"),
        (response(500, r#"{"error_code": 50001, "message": "store hunter2"}"#), "500 Internal Server Error: store"),
        (response(429, ""), "answers 429"),
        (response(401, r#"{"error_code": 401, "message": "not YW5uOmh1bnRlcjI="}"#), "check the user, password"),
        (response(403, ""), "refuses access"),
        (response(404, "<html>a gateway</html>"), "answers 404"),
        (response(404, r#"{"error_code": 404, "message": "no such path"}"#), "no such path"),
        (response(200, "<html>log in</html>"), "does not answer like one"),
        (response(200, &" ".repeat(9 << 20)), "sent over"),
        (response(200, r#"{"schema": "\"int\""}"#).replace('}', ""), "cannot be reached"),
        (format!("HTTP/1.1 307 -\r\nlocation: {}\r\n\r\n", elsewhere.url), "redirects"),
    ];
    for (canned, expected) in outages {
        mock.state.lock().canned = Some(canned);
        let error = decoder.decode(&[&old, b"junk", &new]).await.unwrap_err();
        let text = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{text}");
        assert!(text.contains(expected) && !text.contains("hunter2") && !text.contains("YW5u"), "{text}");
        check_with(&mut decoder, &columns, &[(&old, "1 | NULL | 2.0")]).await;
    }
    assert!(elsewhere.state.lock().requests.is_empty());

    mock.state.lock().canned = None;
    let cases = [(&new, "3 | 4 | 1.5"), (&old, "1 | NULL | 2.0"), (&new, "3 | 4 | 1.5")];
    check_with(&mut decoder, &columns, &cases).await;
    assert!(mock.state.lock().requests.iter().all(|head| head.contains("authorization: Basic YW5uOmh1bnRlcjI=")));
}

#[tokio::test]
async fn an_id_that_the_registry_lacks_is_a_bad_record_until_it_has_it() {
    let mock = MockRegistry::open();
    mock.add(2, "PROTOBUF", "message M {}", &[]);
    mock.add(3, "AVRO", r#""Gone""#, &[("Gone", 77)]);
    let columns = columns(&[("a", Type::Int64)]);
    let mut decoder = mock.decoder(&avro(), &columns);
    let cases = [
        (framed(1, "02 04"), "! schema id 1: the schema registry at http://127.0.0.1"),
        (framed(1, "02 04"), "! says: Schema not found"),
        (framed(2, "00"), "! schema id 2: it is PROTOBUF, and not AVRO"),
        (framed(3, "00"), "! its reference Gone"),
        (framed(u32::MAX, ""), "! so high an id"),
        (hex("00 0000"), "! does not start with a zero byte and a schema id"),
        (b"{\"a\":1}".to_vec(), "! does not start with a zero byte"),
    ];
    check_with(&mut decoder, &columns, &cases).await;
    // An id that has been waited for is then asked for once in each batch.
    mock.state.lock().requests.clear();
    check_with(&mut decoder, &columns, &cases).await;
    assert_eq!(mock.state.lock().requests.len(), 3);
    mock.add(1, "AVRO", OLD, &[]);
    check_with(&mut decoder, &columns, &[(framed(1, "02 04"), "1")]).await;
}

#[tokio::test]
async fn a_node_that_lags_is_waited_for() {
    let mock = MockRegistry::open();
    let columns = columns(&[("a", Type::Int64)]);
    let mut decoder = mock.decoder(&avro(), &columns);
    let catch_up = async {
        while mock.state.lock().requests.is_empty() {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        mock.add(1, "AVRO", OLD, &[]);
    };
    let cases = [(framed(1, "02 04"), "1")];
    tokio::join!(check_with(&mut decoder, &columns, &cases), catch_up);
}

#[tokio::test]
async fn a_schema_that_cannot_be_compiled_marks_no_record_as_bad() {
    let mock = MockRegistry::open();
    mock.add(1, "PROTOBUF", r#"syntax = "proto3"; import "unknown.proto"; message M { int64 a = 1; }"#, &[]);
    let mut decoder = mock.decoder(&format(&[("format", "protobuf")]), &columns(&[("a", Type::Int64)]));
    for _ in 0..2 {
        let text = decoder.decode(&[&framed(1, "00 0801")]).await.unwrap_err().to_string();
        assert!(text.contains("schema id 1 cannot be compiled") && text.contains("unknown.proto"), "{text}");
    }
}

#[tokio::test]
async fn ids_and_references_are_looked_up_in_the_context_of_the_subject() {
    let mock = MockRegistry::open();
    mock.add(1, "AVRO", r#""R""#, &[("R", 2)]);
    mock.state.lock().schemas.insert("/api/subjects/:.test:2/versions/1".into(), json!({"schema": OLD}));
    mock.add(3, "AVRO", OLD, &[]);
    let columns = columns(&[("a", Type::Int64)]);
    for (subject, id, path) in [(":.test:t-value", 1, "ids/1?subject=%3A.test%3At-value "), ("t-value", 3, "ids/3 ")] {
        let registry = SchemaRegistry::new(&mock.url, None).unwrap().in_context_of(subject);
        let mut decoder = RecordDecoder::new(&avro(), &columns, Some(Arc::new(registry))).unwrap();
        check_with(&mut decoder, &columns, &[(framed(id, "02 04"), "1")]).await;
        assert!(std::mem::take(&mut mock.state.lock().requests)[0].contains(path));
    }
}

#[tokio::test]
async fn an_encoder_writes_nothing_until_its_schema_is_registered() {
    let mock = MockRegistry::open();
    let columns = columns(&[("a", Type::Int64)]);
    let mut encoder = RecordEncoder::new(&avro(), &columns, Some(mock.client()), "a/b ?c").unwrap();
    let rows = rows(&columns, &[r#"{"a":1}"#]).await;
    mock.state.lock().canned = Some(response(409, r#"{"error_code": 409, "message": "incompatible"}"#));
    let error = encoder.prepare().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Exists && error.to_string().ends_with("refuses the schema: incompatible"));
    assert!(encoder.encode(&rows).is_err());
    mock.state.lock().canned = None;
    encoder.prepare().await.unwrap();
    assert_eq!(bytes(&encoder.encode(&rows).unwrap()), [framed(1, "02 02")]);
    assert!(mock.state.lock().requests[1].starts_with("POST /api/subjects/a%2Fb%20%3Fc/versions "));
}

#[tokio::test]
async fn what_is_missing_or_misplaced_is_named() {
    let mock = MockRegistry::open();
    let columns = every_type();
    assert!(!invalid_message(SchemaRegistry::new("http://ann:hunter2@127.0.0.1", None)).contains("hunter2"));
    assert!(invalid_message(SchemaRegistry::new("127.0.0.1:8081", None)).contains("http://HOST:PORT"));
    assert!(!format!("{:?}", mock.client()).contains("hunter2"));
    assert!(
        invalid_message(RecordDecoder::new(&avro(), &columns, None))
            .ends_with("a schema registry, or the option schema")
    );
    assert!(
        invalid_message(RecordEncoder::new(&avro().for_keys(), &columns, None, "s"))
            .starts_with("key_format = 'avro' needs")
    );
    assert!(
        invalid_message(mock.encoder(&format(&[("format", "avro"), ("schema", OLD)]), &columns))
            .contains("for reading")
    );
    assert!(
        invalid_message(columns_from_schema(&RecordFormat::json(), &mock.client(), "s").await).ends_with("list them")
    );
    let error = columns_from_schema(&avro(), &mock.client(), "s").await.unwrap_err();
    assert!(error.kind() == ErrorKind::NotFound && error.to_string().contains("subject 's'"), "{error}");
}
