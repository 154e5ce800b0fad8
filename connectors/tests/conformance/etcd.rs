//! etcd as it is run: with certificates, passwords and a quota, and not always there.

use std::path::Path;
use std::time::Duration;

use ticklane_connectors::kv::{EtcdKv, EtcdOptions, Kv, Txn};
use ticklane_connectors::session::discover;
use ticklane_core::ErrorKind::{Invalid, Unavailable};
use tokio::time::sleep;

use crate::support::{Etcd, assert_fails, certificates, free_ports, retry_while_unavailable, within_timeout};

/// A client, once its etcd answers.
pub async fn ready(options: EtcdOptions) -> EtcdKv {
    let kv = EtcdKv::new(options).unwrap();
    retry_while_unavailable(async || kv.get("any").await).await.unwrap();
    kv
}

fn create(key: &str) -> Txn {
    Txn::default().expect(key, None).put(key, "value")
}

#[test]
fn bad_options_are_refused() {
    let at = |endpoint: &str| EtcdOptions { endpoints: vec![endpoint.into()], ..EtcdOptions::default() };
    for (options, words) in [
        (EtcdOptions::default(), "no endpoints"),
        (at("ftp://127.0.0.1:1"), "must be just HOST:PORT"),
        (at("http://root:sesame@127.0.0.1:1"), "must be just HOST:PORT"),
        (EtcdOptions { password: Some("sesame".into()), ..at("127.0.0.1:1") }, "give both or neither"),
        (EtcdOptions { ca_file: Some("absent.pem".into()), ..at("127.0.0.1:1") }, "cannot read absent.pem"),
        (EtcdOptions { ca_file: Some("Cargo.toml".into()), ..at("http://127.0.0.1:1") }, "write https://"),
    ] {
        assert!(!assert_fails(EtcdKv::new(options), Invalid, words).contains("sesame"));
    }
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn a_short_freeze_fails_no_commit_and_a_long_one_is_an_outage() {
    let etcd = Etcd::start(1, None, &[]);
    let mut options = etcd.options();
    options.endpoints.insert(0, format!("http://127.0.0.1:{}", free_ports(1)));
    let kv = ready(options).await;

    etcd.signal(0, "STOP");
    let thaw = async {
        sleep(Duration::from_millis(2500)).await;
        etcd.signal(0, "CONT");
    };
    assert_eq!(tokio::join!(kv.commit(create("a")), thaw).0, Ok(true));

    etcd.signal(0, "STOP");
    assert_fails(within_timeout(kv.commit(create("b"))).await, Unavailable, "etcd at");
    etcd.signal(0, "CONT");
    assert_eq!(kv.commit(create("b")).await, Ok(true));
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn certificates_are_checked_both_ways() {
    let ours = certificates();
    let others = certificates();
    let etcd = Etcd::start(1, Some(ours.path()), &[]);
    let with = |trusted: &Path, own: Option<&Path>| EtcdOptions {
        ca_file: Some(trusted.join("ca.pem")),
        cert_file: own.map(|own| own.join("cert.pem")),
        key_file: own.map(|own| own.join("key.pem")),
        ..etcd.options()
    };
    assert_eq!(ready(with(ours.path(), Some(ours.path()))).await.commit(create("a")).await, Ok(true));
    for (options, words) in [
        (with(others.path(), Some(ours.path())), "is not trusted"),
        (with(ours.path(), Some(others.path())), "check the client certificate"),
        (with(ours.path(), None), "check the client certificate"),
    ] {
        assert_fails(EtcdKv::new(options).unwrap().get("a").await, Invalid, words);
    }
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn passwords_are_checked_and_tokens_renewed() {
    let mut etcd = Etcd::start(1, None, &["--bcrypt-cost", "4"]);
    let anonymous = etcd.options();
    let login = |user: &str, password: &str| EtcdOptions {
        user: Some(user.into()),
        password: Some(password.into()),
        ..anonymous.clone()
    };
    // A password does no harm before etcd asks for one.
    let kv = ready(login("root", "sesame")).await;
    etcd.call("auth/user/add", r#"{"name": "root", "password": "sesame"}"#);
    etcd.call("auth/user/add", r#"{"name": "guest", "password": "sesame"}"#);
    etcd.call("auth/role/add", r#"{"name": "root"}"#);
    etcd.call("auth/user/grant", r#"{"user": "root", "role": "root"}"#);
    etcd.call("auth/enable", "{}");
    assert_eq!(kv.commit(create("a")).await, Ok(true));
    etcd.restart(0);
    assert_eq!(retry_while_unavailable(async || kv.get("a").await).await, Ok(Some("value".into())));

    for (options, words) in [
        (login("root", "sesame?"), "refuses this user and password"),
        (login("guest", "sesame"), "denies permission"),
        (anonymous.clone(), "needs a user and password"),
    ] {
        let kv = EtcdKv::new(options).unwrap();
        assert!(!assert_fails(kv.commit(create("b")).await, Invalid, words).contains("sesame"));
        assert_fails(
            Err::<(), _>(within_timeout(discover(&kv, |_| panic!("nothing can be seen"))).await),
            Invalid,
            words,
        );
    }
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn a_full_etcd_says_how_to_recover_and_then_does() {
    let etcd = Etcd::start(1, None, &["--quota-backend-bytes", "4194304"]);
    let kv = ready(etcd.options()).await;
    assert_fails(kv.commit(Txn::default().put("huge", vec![0; 3 << 20])).await, Invalid, "refuses the request");
    let fill = async {
        while kv.commit(Txn::default().put("a", vec![0; 200_000])).await? {
            // etcd learns its size only when it flushes.
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    };
    assert_fails(within_timeout(fill).await, Unavailable, "etcdctl alarm disarm");
    assert!(kv.get("a").await.unwrap().is_some());

    etcd.compact();
    etcd.call("maintenance/defragment", "{}");
    let member = &etcd.call("maintenance/status", "{}")["header"]["member_id"];
    etcd.call("maintenance/alarm", &format!(r#"{{"action": "DEACTIVATE", "alarm": "NOSPACE", "memberID": {member}}}"#));
    assert_eq!(kv.commit(create("b")).await, Ok(true));
}
