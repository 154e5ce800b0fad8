//! One connection to PostgreSQL. No call waits for long, and dropping it rolls its transaction back.

use std::time::Duration;

use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode};
use openssl::x509::X509;
use openssl::x509::store::{X509Store, X509StoreBuilder};
use postgres_openssl::MakeTlsConnector;
use ticklane_core::{Result, err};
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};
use tokio_util::task::AbortOnDropHandle;

use super::options::{Server, Verification};
use crate::crypto::openssl_error;
use crate::{io_error, with_causes};

const CONNECT_TIME_MAX: Duration = Duration::from_secs(10);
const CALL_TIME_MAX: Duration = Duration::from_secs(30);
const DETAIL_CHARS_MAX: usize = 300;

/// A commit that the server could lose in a crash would be acknowledged to a checkpoint all the same.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL timezone = 'UTC'; SET CONSTRAINTS ALL DEFERRED; \
    SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Client {
    client: tokio_postgres::Client,
    _connection: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Client {
    /// `name` is what `pg_stat_activity` shows of it.
    pub async fn connect(server: &Server, name: &str) -> Result<Self> {
        let mut config = server.config.clone();
        config.application_name(name);
        // This bounds each of several hosts. Up to three are waited for.
        let host_time_max = *config.get_connect_timeout().unwrap_or(&CONNECT_TIME_MAX);
        config.connect_timeout(host_time_max);
        let connected = bounded(config.connect(tls(server)?)).await;
        let (client, connection) = connected.map_err(|error| error.at("cannot connect"))?;
        Ok(Self { client, _connection: AbortOnDropHandle::new(tokio::spawn(connection)) })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    pub async fn begin(&self) -> Result<()> {
        bounded(self.client.batch_execute(BEGIN)).await
    }

    pub async fn commit(&self) -> Result<()> {
        bounded(self.client.batch_execute("COMMIT")).await
    }

    /// Runs a statement whose parameters are all text, and returns its rows.
    pub async fn query(&self, statement: &str, parameters: &[&str]) -> Result<Vec<Row>> {
        let typed: Vec<_> = parameters.iter().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)).collect();
        bounded(self.client.query_typed(statement, &typed)).await
    }
}

/// A column of a row that the server has sent.
pub(super) fn get<'a, T: tokio_postgres::types::FromSql<'a>>(row: &'a Row, column: usize) -> Result<T> {
    row.try_get(column)
        .map_err(|error| err!(Unavailable, "PostgreSQL's answer cannot be read: {}", with_causes(&error)))
}

async fn bounded<T>(call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
    let outcome = timeout(CALL_TIME_MAX, call).await.map_err(|_| {
        err!(Unavailable, "PostgreSQL has not answered in {CALL_TIME_MAX:?}; it may be away, or waiting for a lock")
    })?;
    outcome.map_err(|error| match error.as_db_error() {
        Some(refusal) => {
            // A detail may quote a whole row.
            let detail = refusal.detail().or(refusal.where_()).map(|detail| format!(" ({detail:.DETAIL_CHARS_MAX$})"));
            err!(Unavailable, "PostgreSQL says: {}{}", refusal.message(), detail.unwrap_or_default())
        }
        None => err!(Unavailable, "PostgreSQL: {}", with_causes(&error)),
    })
}

fn tls(server: &Server) -> Result<MakeTlsConnector> {
    let mut builder = SslConnector::builder(SslMethod::tls_client()).map_err(openssl_error)?;
    match server.verification {
        Verification::None => builder.set_verify(SslVerifyMode::NONE),
        _ => builder.set_cert_store(authorities(server.root_certificates.as_deref())?),
    }
    let checks_name = server.verification == Verification::AuthorityAndName;
    let mut connector = MakeTlsConnector::new(builder.build());
    connector.set_callback(move |connection, _| {
        connection.set_verify_hostname(checks_name);
        Ok(())
    });
    Ok(connector)
}

/// The authorities in a file, or else the system's.
fn authorities(file: Option<&str>) -> Result<X509Store> {
    let certificates = match file {
        Some(path) => {
            let pem = std::fs::read(path).map_err(io_error("read", path.as_ref()))?;
            let certificates = X509::stack_from_pem(&pem).ok().filter(|certificates| !certificates.is_empty());
            certificates.ok_or_else(|| err!(Invalid, "{path} has no certificate in PEM form"))?
        }
        None => rustls_native_certs::load_native_certs().certs.iter().flat_map(|der| X509::from_der(der)).collect(),
    };
    let mut store = X509StoreBuilder::new().map_err(openssl_error)?;
    for certificate in certificates {
        store.add_cert(certificate).map_err(openssl_error)?;
    }
    Ok(store.build())
}
