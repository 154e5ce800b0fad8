//! The services under a cluster: the shared ones, or an instance that a test may kill and freeze.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::program::Output;

pub struct Services {
    variables: BTreeMap<String, String>,
    /// The folder and first port of its own instance.
    own: Option<(TempDir, u16)>,
}

impl Services {
    pub fn shared() -> Self {
        Self { variables: std::env::vars().collect(), own: None }
    }

    /// With its own instances of the named services.
    pub fn own(names: &[&str], etcd_flags: &str) -> Self {
        // Below the kernel's range of ephemeral ports, so that no other process takes one during a restart.
        let is_free = |first: &u16| (0..14).all(|step| TcpListener::bind(("127.0.0.1", first + step)).is_ok());
        let port = std::iter::repeat_with(|| fastrand::u16(10_000..20_000)).take(100).find(is_free).unwrap();
        let mut services = Self::shared();
        services.own = Some((TempDir::new().unwrap(), port));
        let printed =
            Output::of(services.script().arg("up").args(names).env("ETCD_FLAGS", etcd_flags), b"").ok().stdout;
        let pairs = printed.split_whitespace().filter_map(|word| word.split_once('='));
        services.variables.extend(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())));
        services
    }

    fn script(&self) -> Command {
        let (folder, port) = self.own.as_ref().expect("the shared services are not this test's to restart");
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/services"));
        script.env("SERVICES_DIR", folder.path()).env("SERVICES_PORT", port.to_string());
        script
    }

    pub fn variable(&self, name: &str) -> &str {
        self.variables.get(name).unwrap_or_else(|| panic!("{name} is not set: see tests/services"))
    }

    pub fn signal(&self, name: &str, signal: &str) {
        let id = std::fs::read_to_string(self.own.as_ref().unwrap().0.path().join(format!("{name}.pid"))).unwrap();
        Output::of(Command::new("sh").args(["-c", &format!("kill -{signal} {id}")]), b"").ok();
    }

    /// Starts a service that was killed, on its old data.
    pub fn restart(&self, name: &str) {
        Output::of(self.script().args(["up", name]), b"").ok();
    }

    /// Calls etcd's JSON gateway.
    pub fn etcd(&self, path: &str, body: &str) -> Value {
        let url = format!("http://{}/v3/{path}", self.variable("ETCD_ENDPOINTS"));
        let mut curl = Command::new("curl");
        serde_json::from_str(
            &Output::of(curl.args(["-sS", "--noproxy", "*", "-m", "60", "-d", "@-", &url]), body.as_bytes())
                .ok()
                .stdout,
        )
        .unwrap()
    }

    pub fn revision(&self) -> u64 {
        self.etcd("kv/range", r#"{"key": "AA=="}"#)["header"]["revision"].as_str().unwrap().parse().unwrap()
    }

    pub fn compact(&self) {
        let reply = self.etcd("kv/compaction", &format!(r#"{{"revision": {}, "physical": true}}"#, self.revision()));
        assert!(reply["error"].is_null(), "{reply}");
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        if self.own.is_some() {
            _ = self.script().arg("down").status();
        }
    }
}
