//! Real services for the tests: the shared ones, and private ones that a test may stop or kill.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tempfile::TempDir;
use ticklane_connectors::kv::EtcdOptions;
use ticklane_connectors::retry::Retry;
use ticklane_core::{ErrorKind, Result};
use tokio::time::{Instant, timeout};

/// How long a test waits for anything that should happen.
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub fn env_var(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run: eval \"$(tests/services up)\""))
}

pub fn unique_prefix() -> String {
    format!("conformance-{}", fastrand::u64(..))
}

pub fn shared_etcd() -> EtcdOptions {
    let endpoints = env_var("ETCD_ENDPOINTS").split(',').map(Into::into).collect();
    EtcdOptions { endpoints, prefix: unique_prefix(), ..EtcdOptions::default() }
}

pub async fn within_timeout<T>(work: impl Future<Output = T>) -> T {
    timeout(TIMEOUT, work).await.expect("it should have happened by now")
}

/// Repeats a call while its service is unavailable.
pub async fn retry_while_unavailable<T>(call: impl AsyncFn() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    let mut backoff = Retry::RPC.backoff();
    loop {
        match call().await {
            Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {}
            outcome => return outcome,
        }
        backoff.sleep().await;
    }
}

#[track_caller]
pub fn assert_fails<T>(outcome: Result<T>, kind: ErrorKind, words: &str) -> String {
    let Err(error) = outcome else { panic!("it should have failed with {words:?}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    error.to_string()
}

/// The first of some free ports in a row, below those that the system hands out.
pub fn free_ports(count: u16) -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..18_000).into());
    let mut firsts = (0..100).map(|_| NEXT.fetch_add(count, Ordering::Relaxed));
    firsts.find(|&first| (first..first + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())).unwrap()
}

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn signal(name: &str, process: &str) {
    run(Command::new("kill").args(["-s", name, process]));
}

/// Makes `ca.pem`, and `cert.pem` with `key.pem` for loopback, in a new folder.
pub fn certificates() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("names"), "subjectAltName=IP:127.0.0.1").unwrap();
    for line in [
        "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=authority -keyout ca.key -out ca.pem",
        "req -newkey rsa:2048 -nodes -subj /CN=member -keyout key.pem -out request.pem",
        "x509 -req -in request.pem -CA ca.pem -CAkey ca.key -set_serial 1 -days 2 -extfile names -out cert.pem",
    ] {
        run(Command::new("openssl").args(line.split(' ')).current_dir(folder.path()));
    }
    folder
}

/// An etcd of one test's own.
pub struct Etcd {
    pub addresses: Vec<String>,
    members: Vec<(Command, Child)>,
    _folder: TempDir,
}

impl Etcd {
    /// With `tls`, a folder of [`certificates`], it also demands a certificate of its clients.
    pub fn start(count: u16, tls: Option<&Path>, flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let first = free_ports(2 * count);
        let addresses: Vec<_> = (0..count).map(|member| format!("127.0.0.1:{}", first + member)).collect();
        let peer = |member| format!("http://127.0.0.1:{}", first + count + member);
        let peers: Vec<_> = (0..count).map(|member| format!("m{member}={}", peer(member))).collect();
        let cluster = peers.join(",");
        let members = (0..count).zip(&addresses).map(|(member, address)| {
            let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
            let mut command = Command::new("etcd");
            command.args(["--name", &format!("m{member}"), "--initial-cluster", &cluster]).args(flags);
            command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            command.args(["--listen-peer-urls", &peer(member), "--initial-advertise-peer-urls", &peer(member)]);
            if let Some(tls) = tls {
                command.arg("--client-cert-auth").arg("--trusted-ca-file").arg(tls.join("ca.pem"));
                command.arg("--cert-file").arg(tls.join("cert.pem")).arg("--key-file").arg(tls.join("key.pem"));
            }
            let log = File::create(folder.path().join(format!("{member}.log"))).unwrap();
            let child = command.current_dir(folder.path()).stderr(log).spawn().expect("etcd: see tests/services");
            (command, child)
        });
        Self { members: members.collect(), addresses, _folder: folder }
    }

    pub fn options(&self) -> EtcdOptions {
        EtcdOptions { endpoints: self.addresses.clone(), prefix: "test".into(), ..EtcdOptions::default() }
    }

    pub fn signal(&self, member: usize, name: &str) {
        signal(name, &self.members[member].1.id().to_string());
    }

    pub fn restart(&mut self, member: usize) {
        let (command, child) = &mut self.members[member];
        child.kill().and_then(|()| child.wait()).unwrap();
        *child = command.spawn().unwrap();
    }

    /// Does what an operator would, through the first member's JSON gateway.
    pub fn call(&self, path: &str, body: &str) -> serde_json::Value {
        let url = format!("http://{}/v3/{path}", self.addresses[0]);
        let reply = run(Command::new("curl").args(["-fsS", "--noproxy", "*", "--max-time", "60", "-d", body, &url]));
        serde_json::from_str(&reply).unwrap()
    }

    pub fn compact(&self) {
        let revision = &self.call("maintenance/status", "{}")["header"]["revision"];
        self.call("kv/compaction", &format!(r#"{{"revision": {revision}, "physical": true}}"#));
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        for (_, child) in &mut self.members {
            _ = child.kill().and_then(|()| child.wait());
        }
    }
}
