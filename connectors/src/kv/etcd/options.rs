//! Where etcd is, and how to authenticate to it.

use std::path::PathBuf;
use std::time::Duration;

use ticklane_core::{Result, bail, err};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::{Secret, is_plain_url, with_causes};

const CONNECT_TIME_MAX: Duration = Duration::from_secs(5);

/// Where a cluster's keys are.
#[derive(Clone, Debug, Default)]
pub struct EtcdOptions {
    /// Members, each as `http://HOST:PORT`, `https://HOST:PORT`, or `HOST:PORT`, which uses TLS if any file is given.
    pub endpoints: Vec<String>,
    /// Keys live under `PREFIX/`.
    pub prefix: String,
    /// Who to log in as.
    pub user: Option<String>,
    /// That user's password.
    pub password: Option<Secret>,
    /// The authorities to trust instead of the system's, as PEM.
    pub ca_file: Option<PathBuf>,
    /// Our own certificate, as PEM.
    pub cert_file: Option<PathBuf>,
    /// That certificate's key, as PEM.
    pub key_file: Option<PathBuf>,
}

impl EtcdOptions {
    /// Checks the options, and reads their files.
    pub(super) fn resolve(&self) -> Result<Vec<Endpoint>> {
        if self.endpoints.is_empty() {
            bail!(Invalid, "etcd has no endpoints; give at least one HOST:PORT");
        }
        if self.user.is_some() != self.password.is_some() {
            bail!(Invalid, "a user and a password for etcd go together; give both or neither");
        }
        let read = |path: &PathBuf| {
            std::fs::read(path).map_err(|error| err!(Invalid, "cannot read {} for etcd: {error}", path.display()))
        };
        crate::crypto::install_tls_provider();
        let tls = ClientTlsConfig::new().timeout(CONNECT_TIME_MAX);
        let tls = match &self.ca_file {
            Some(path) => tls.ca_certificate(Certificate::from_pem(read(path)?)),
            None => tls.with_native_roots(),
        };
        let tls = match (&self.cert_file, &self.key_file) {
            (Some(cert), Some(key)) => tls.identity(Identity::from_pem(read(cert)?, read(key)?)),
            (None, None) => tls,
            _ => bail!(Invalid, "a certificate and a key for etcd go together; give both or neither"),
        };
        self.endpoints.iter().map(|address| self.endpoint(address.trim(), &tls)).collect()
    }

    fn endpoint(&self, address: &str, tls: &ClientTlsConfig) -> Result<Endpoint> {
        let has_files = self.ca_file.is_some() || self.cert_file.is_some();
        let scheme = if has_files { "https" } else { "http" };
        let url = if address.contains("://") { address.to_owned() } else { format!("{scheme}://{address}") };
        let Some(endpoint) = Endpoint::from_shared(url.clone()).ok().filter(|_| is_plain_url(&url)) else {
            let shown = address.rsplit('@').next().unwrap_or_default();
            bail!(Invalid, "the etcd endpoint {shown:?} must be just HOST:PORT, http://HOST:PORT or https://HOST:PORT")
        };
        let endpoint = endpoint.connect_timeout(CONNECT_TIME_MAX);
        if url.starts_with("https://") {
            let endpoint = endpoint.tls_config(tls.clone());
            return endpoint
                .map_err(|error| err!(Invalid, "cannot set up TLS for etcd at {url}: {}", with_causes(&error)));
        }
        if has_files {
            bail!(Invalid, "certificates are given, but {url} would not use them; write https://");
        }
        Ok(endpoint)
    }
}
