//! What every object store must do.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::join_all;
use ticklane_connectors::objects::{self, ObjectStore, S3Options};
use ticklane_core::ErrorKind::{Invalid, NotFound, Unavailable};

use crate::support::{assert_fails, env_var, free_ports, unique_prefix};

async fn check_objects(store: Arc<dyn ObjectStore>) {
    assert_eq!((store.list("").await, store.list("tables").await), (Ok(Vec::new()), Ok(Vec::new())));
    assert_fails(store.get("tables/1/a").await, NotFound, "tables/1/a");
    let large = Bytes::from_iter((0..6_000_000_u32).map(|number| number.to_le_bytes()[1]));
    let objects =
        [("manifest", Bytes::new()), ("tables-old/x", "x".into()), ("tables/1/a b%é", "a".into()), ("tables/z", large)];
    for (name, bytes) in objects.iter().rev() {
        store.put(name, "to be replaced".into()).await.unwrap();
        store.put(name, bytes.clone()).await.unwrap();
        assert!(store.get(name).await.unwrap() == bytes, "{name}");
    }
    let names = objects.map(|(name, _)| name);
    assert_eq!(store.list("").await.unwrap(), names);
    for prefix in ["tables", "tables/"] {
        assert_eq!(store.list(prefix).await.unwrap(), names[2..], "a prefix is a folder");
    }
    for name in ["", "/a", "../a", "a//b", "a#1"] {
        assert_fails(store.put(name, "x".into()).await, Invalid, "cannot name an object");
    }

    // Removing a folder's last object must not upset a put beside it.
    let churn = async |name: &str| {
        for _ in 0..20 {
            assert_eq!((store.put(name, "x".into()).await, store.get(name).await), (Ok(()), Ok("x".into())));
            store.delete(name).await.unwrap();
        }
    };
    join_all(["busy/deep/1", "busy/deep/2"].map(churn)).await;

    for name in names.iter().chain(&names) {
        store.delete(name).await.unwrap();
        assert_fails(store.get(name).await, NotFound, "does not exist");
    }
    assert_eq!(store.list("").await, Ok(Vec::new()));
}

#[test]
fn memory_objects() {
    check_objects(objects::memory()).now_or_never().expect("it needs no runtime, and never waits");
}

#[tokio::test]
async fn folder_objects() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("new/store");
    check_objects(objects::open(root.to_str().unwrap(), &S3Options::default()).unwrap()).await;
    assert_eq!(root.read_dir().unwrap().count(), 0, "no empty folder is left");
}

fn s3() -> S3Options {
    S3Options {
        endpoint: Some(env_var("S3_ENDPOINT")),
        region: Some("us-east-1".into()),
        access_key_id: Some(env_var("S3_ACCESS_KEY_ID")),
        secret_access_key: Some(env_var("S3_SECRET_ACCESS_KEY").into()),
        uses_role: false,
    }
}

#[tokio::test]
#[ignore = "needs S3: see tests/services"]
async fn s3_objects() {
    check_objects(objects::open(&format!("s3://ticklane/{}/store", unique_prefix()), &s3()).unwrap()).await;
}

#[tokio::test]
#[ignore = "needs S3: see tests/services"]
async fn an_s3_failure_is_never_taken_for_a_missing_object() {
    let wrong = S3Options { secret_access_key: Some("sesame".into()), ..s3() };
    let away = S3Options { endpoint: Some(format!("http://127.0.0.1:{}", free_ports(1))), ..s3() };
    for (bucket, options, kind, words) in [
        ("ticklane", wrong, Invalid, "access is refused"),
        ("absent", s3(), Invalid, "bucket does not exist"),
        ("ticklane", away, Unavailable, "refused"),
    ] {
        let store = objects::open(&format!("s3://{bucket}/x"), &options).unwrap();
        let (get, list) = tokio::join!(store.get("a"), store.list(""));
        assert!(!(assert_fails(get, kind, words) + &assert_fails(list, kind, words)).contains("sesame"));
    }
}
