//! What every key-value store must do.

use bytes::Bytes;
use futures::future::join_all;
use ticklane_connectors::kv::{EtcdKv, FileKv, Kv, MemoryKv, Txn, VersionedKeys};

use crate::support::shared_etcd;

async fn check_kv(kv: &dyn Kv) {
    let value = |text: &'static str| Some(Bytes::from(text));
    assert_eq!(kv.get("a/1").await, Ok(None));
    let first = Txn::default().expect("a/1", None).put("a/1", "one").put("a/2", "").put("a0", "x").put("a", "y");
    assert_eq!((kv.commit(first.clone()).await, kv.commit(first).await), (Ok(true), Ok(false)));
    assert_eq!(kv.list("a/").await.unwrap(), [("a/1".to_owned(), "one".into()), ("a/2".to_owned(), Bytes::new())]);

    // One failed condition stops all changes, and an empty value is not an absent one.
    let stale = Txn::default().expect("a/1", value("one")).expect("a/2", None).put("a/1", "two");
    assert_eq!((kv.commit(stale).await, kv.get("a/1").await), (Ok(false), Ok(value("one"))));
    assert_eq!(kv.commit(Txn::default().expect("none", value(""))).await, Ok(false));
    assert_eq!(kv.commit(Txn::default().expect("a/1", value("one"))).await, Ok(true));
    let removal = Txn { expect: vec![("a/2".into(), value(""))], set: vec![("a/1".into(), None)] };
    assert_eq!((kv.commit(removal).await, kv.get("a/1").await), (Ok(true), Ok(None)));

    let racers = (0..10_u8).map(|racer| kv.commit(Txn::default().expect("prize", None).put("prize", vec![racer])));
    assert_eq!(join_all(racers).await.iter().filter(|won| **won == Ok(true)).count(), 1);
    for start in (0..600).step_by(100) {
        let txn = (start..start + 100).fold(Txn::default(), |txn, number| txn.put(format!("long/{number:03}"), "x"));
        assert_eq!(kv.commit(txn).await, Ok(true));
    }
    let keys = kv.list("long/").await.unwrap().into_iter().map(|(key, _)| key);
    assert!(keys.eq((0..600).map(|number| format!("long/{number:03}"))));
    let longest = (0..Txn::LENGTH_MAX).fold(Txn::default(), |txn, number| txn.put(format!("many/{number}"), "x"));
    assert_eq!((kv.commit(longest).await, kv.list("many/").await.unwrap().len()), (Ok(true), Txn::LENGTH_MAX));

    let layer = VersionedKeys("meta");
    let set = [(10, value("old")), (20, value("new")), (30, None)]
        .map(|(time, value)| layer.version("k/1", time.into(), value));
    assert_eq!(kv.commit(Txn { expect: Vec::new(), set: set.into() }).await, Ok(true));
    for (time, expected) in [(9, None), (10, value("old")), (29, value("new")), (30, None)] {
        assert_eq!(layer.read(kv, time.into()).await.unwrap().remove("k/1"), expected, "as of {time}");
    }
}

#[tokio::test]
async fn memory_kv() {
    check_kv(&MemoryKv::default()).await;
}

#[tokio::test]
async fn file_kv() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("kv");
    check_kv(&FileKv::open(&path).await.unwrap()).await;
    assert_eq!(FileKv::open(&path).await.unwrap().get("a0").await, Ok(Some("x".into())));
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn etcd_kv() {
    let mut options = shared_etcd();
    check_kv(&EtcdKv::new(options.clone()).unwrap()).await;
    options.prefix.pop();
    assert_eq!(EtcdKv::new(options).unwrap().list("").await, Ok(Vec::new()), "another prefix shares nothing");
}
