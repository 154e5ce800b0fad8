//! The librdkafka settings that the native client understands. Each means what it means to librdkafka.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::record_batch::Compression;
use super::sasl::SaslLogin;
use crate::Secret;
use crate::kafka::{ConnectionKey, KafkaOptions, is_oauth_setting};

/// Where a broker listens.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Parses `HOST:PORT` or `[IPV6]:PORT`.
    fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.trim().rsplit_once(':').filter(|(host, _)| !host.is_empty() && !host.contains('/'))?;
        Some(Self { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse().ok()? })
    }
}

/// The user's settings that have not been understood yet.
type Unparsed<'a> = BTreeMap<&'a str, &'a str>;

pub(in crate::topic) struct ClientSettings {
    pub(super) key: ConnectionKey,
    /// The bootstrap brokers as the user wrote them, for errors.
    pub(super) brokers: String,
    pub(super) bootstrap: Vec<Address>,
    pub(super) client_id: String,
    pub(super) transaction_timeout_ms: i32,
    pub(super) compression: Compression,
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) sasl: Option<SaslLogin>,
}

impl ClientSettings {
    /// Returns `None` unless the native client can honour every setting.
    pub fn parse(kafka: &KafkaOptions) -> Option<Arc<Self>> {
        let mut settings: Unparsed = kafka.settings.iter().map(|(name, value)| (&**name, value.expose())).collect();
        let (has_tls, has_sasl) = match &*settings.remove("security.protocol").unwrap_or("plaintext").to_lowercase() {
            "plaintext" => (false, false),
            "ssl" => (true, false),
            "sasl_plaintext" => (false, true),
            "sasl_ssl" => (true, true),
            _ => return None,
        };
        let codec = settings.remove("compression.type").or_else(|| settings.remove("compression.codec"));
        let parsed = Self {
            key: kafka.connection_key(),
            brokers: kafka.brokers.clone(),
            bootstrap: kafka.brokers.split(',').map(Address::parse).collect::<Option<_>>()?,
            client_id: settings.remove("client.id").unwrap_or("ticklane").to_owned(),
            transaction_timeout_ms: settings.remove("transaction.timeout.ms").unwrap_or("60000").parse().ok()?,
            compression: Compression::named(codec.unwrap_or("none"))?,
            tls: if has_tls { Some(take_tls(&mut settings)?) } else { None },
            sasl: if has_sasl { Some(take_sasl(&mut settings, kafka)?) } else { None },
        };
        settings.is_empty().then(|| Arc::new(parsed))
    }
}

fn take_tls(settings: &mut Unparsed) -> Option<Arc<ClientConfig>> {
    let certificates = |path| CertificateDer::pem_file_iter(path).ok()?.collect::<Result<Vec<_>, _>>().ok();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match settings.remove("ssl.ca.location") {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let config = ClientConfig::builder_with_provider(crate::crypto::install_tls_provider());
    let config = config.with_safe_default_protocol_versions().ok()?.with_root_certificates(roots);
    let config = match (settings.remove("ssl.certificate.location"), settings.remove("ssl.key.location")) {
        (None, None) => config.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            config.with_client_auth_cert(certificates(chain)?, PrivateKeyDer::from_pem_file(key).ok()?).ok()?
        }
        _ => return None,
    };
    Some(Arc::new(config))
}

fn take_sasl(settings: &mut Unparsed, kafka: &KafkaOptions) -> Option<SaslLogin> {
    let mechanism = settings.remove("sasl.mechanism").or_else(|| settings.remove("sasl.mechanisms"))?;
    if let Some(tokens) = kafka.token_provider() {
        settings.retain(|name, _| !is_oauth_setting(name));
        return Some(SaslLogin::Token(tokens));
    }
    SaslLogin::with_password(
        mechanism,
        settings.remove("sasl.username")?,
        Secret::from(settings.remove("sasl.password")?),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_understood(brokers: &str, settings: &[(&str, &str)]) -> bool {
        let settings = settings.iter().map(|&(name, value)| (name.to_owned(), value.into())).collect();
        ClientSettings::parse(&KafkaOptions { brokers: brokers.into(), settings, ..KafkaOptions::default() }).is_some()
    }

    #[test]
    fn no_setting_is_ever_ignored() {
        let sasl = |mechanism| {
            let who = [("sasl.username", "a"), ("sasl.password", "b")];
            [[("security.protocol", "SASL_PLAINTEXT"), ("sasl.mechanism", mechanism)], who].concat()
        };
        assert!(is_understood("a:1, [::1]:2", &[("client.id", "mine")]));
        assert!(is_understood("a:1", &sasl("PLAIN")));
        assert!(!is_understood("a:1", &sasl("GSSAPI")));
        assert!(!is_understood("a:1", &sasl("PLAIN")[1..]));
        assert!(is_understood("a:1", &[("compression.type", "zstd")]));
        assert!(!is_understood("a:1", &[("compression.type", "zstd"), ("compression.level", "9")]));
        assert!(!is_understood("a:1", &[("security.protocol", "ssl"), ("ssl.key.location", "key.pem")]));
        assert!(!is_understood("ssl://a:1", &[]));
        assert!(!is_understood("a", &[]));
    }
}
