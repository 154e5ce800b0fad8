//! Kafka as it is hosted: behind TLS and passwords, and not always there.

use std::process::Command;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use tempfile::TempDir;
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::log::{KafkaLog, Log};
use ticklane_core::ErrorKind::{Invalid, Unavailable};
use ticklane_core::message::Channel;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

use crate::support::{
    assert_fails, certificates, env_var, free_ports, retry_while_unavailable, run, signal, unique_prefix,
    within_timeout,
};

const MESSAGE_BYTES_MAX: usize = 256 << 10;

pub fn options(brokers: String, settings: &[(&str, &str)]) -> KafkaOptions {
    let settings = settings.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    KafkaOptions { brokers, prefix: unique_prefix(), settings, ..KafkaOptions::default() }
}

pub fn sasl(mechanism: &str, password: &str, ca_file: &str) -> KafkaOptions {
    let settings = [
        ("security.protocol", "sasl_ssl"),
        ("ssl.ca.location", ca_file),
        ("sasl.mechanism", mechanism),
        ("sasl.username", &env_var("KAFKA_USER")),
        ("sasl.password", password),
    ];
    options(env_var("KAFKA_SASL_BROKERS"), &settings)
}

/// Each way to authenticate: three SASL mechanisms, and a client certificate.
pub fn logins() -> Vec<KafkaOptions> {
    let [ca, cert, key, password] =
        ["KAFKA_CA_FILE", "KAFKA_CERT_FILE", "KAFKA_KEY_FILE", "KAFKA_PASSWORD"].map(env_var);
    let tls = [
        ("security.protocol", "ssl"),
        ("ssl.ca.location", &ca),
        ("ssl.certificate.location", &cert),
        ("ssl.key.location", &key),
    ];
    let logins = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"].map(|mechanism| sasl(mechanism, &password, &ca));
    logins.into_iter().chain([options(env_var("KAFKA_SSL_BROKERS"), &tls)]).collect()
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn every_client_authenticates_with_a_certificate_or_a_password() {
    for options in logins() {
        let log = KafkaLog::open(options.clone(), 0, MESSAGE_BYTES_MAX, true).await.unwrap();
        assert_eq!(log.append(Channel::Ticks, "tick".into()).await, Ok(0));
        assert_eq!(within_timeout(log.read(Channel::Ticks, 0).unwrap().next()).await, Ok((0, "tick".into())));
        assert_eq!((log.trim(Channel::Ticks, 1).await, log.start(Channel::Ticks).await), (Ok(()), Ok(1)));
        options.delete_topics(0).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn a_refusal_names_its_cause_and_no_secret() {
    let ca = env_var("KAFKA_CA_FILE");
    let other_authority = certificates();
    let no_certificate =
        options(env_var("KAFKA_SSL_BROKERS"), &[("security.protocol", "ssl"), ("ssl.ca.location", &ca)]);
    let cases = [
        (sasl("PLAIN", "sesame", &ca), "refuses this user and password"),
        (sasl("SCRAM-SHA-512", "sesame", &ca), "refuses this user and password"),
        (sasl("PLAIN", "sesame", other_authority.path().join("ca.pem").to_str().unwrap()), "is not trusted"),
        (no_certificate, "refuses our certificate"),
    ];
    let check = async |(options, words): (KafkaOptions, &str)| {
        let log = KafkaLog::connect(options.clone(), MESSAGE_BYTES_MAX).unwrap();
        let mut cursor = log.read(Channel::Ticks, 0).unwrap();
        let (opened, read, appended) = tokio::join!(
            KafkaLog::open(options, 0, MESSAGE_BYTES_MAX, true),
            within_timeout(cursor.next()),
            log.append(Channel::Ticks, "x".into())
        );
        let errors = [
            assert_fails(opened, Invalid, words),
            assert_fails(read, Invalid, words),
            assert_fails(appended, Unavailable, words),
        ];
        assert!(!errors.concat().contains("sesame"));
    };
    futures::future::join_all(cases.map(check)).await;
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn topics_get_their_settings_and_a_small_prefetch_still_passes_large_messages() {
    let plain = options(env_var("KAFKA_BROKERS"), &[]);
    let too_many = KafkaOptions { replicas: Some(3), ..plain.clone() };
    assert_fails(KafkaLog::open(too_many, 0, MESSAGE_BYTES_MAX, true).await, Invalid, "needs more brokers");

    let options = KafkaOptions { replicas: Some(1), min_insync_replicas: Some(1), prefetch_bytes: Some(1), ..plain };
    let log = KafkaLog::open(options.clone(), 0, MESSAGE_BYTES_MAX, true).await.unwrap();
    let mut cursor = log.read(Channel::Ticks, 0).unwrap();
    for number in 0..3 {
        log.append(Channel::Ticks, vec![number; MESSAGE_BYTES_MAX].into()).await.unwrap();
        assert!(within_timeout(cursor.next()).await == Ok((number.into(), vec![number; MESSAGE_BYTES_MAX].into())));
    }

    let admin: AdminClient<_> = ClientConfig::new().set("bootstrap.servers", &options.brokers).create().unwrap();
    let topic = format!("{}.ticks", options.prefix);
    let timeouts = AdminOptions::new();
    let config =
        admin.describe_configs([&ResourceSpecifier::Topic(&topic)], &timeouts).await.unwrap().remove(0).unwrap();
    for (name, value) in [("retention.ms", "-1"), ("segment.bytes", "134217728"), ("min.insync.replicas", "1")] {
        let entry = config.get(name).unwrap();
        assert_eq!((entry.value.as_deref(), &entry.source), (Some(value), &rdkafka::admin::ConfigSource::DynamicTopic));
    }
    options.delete_topics(0).await.unwrap();
}

/// A broker of one test's own.
struct Broker {
    folder: TempDir,
    port: u16,
}

impl Broker {
    fn services(&self) -> Command {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/services"));
        command.env("SERVICES_DIR", self.folder.path()).env("SERVICES_PORT", self.port.to_string());
        command.env_remove("KAFKA_PORT").env_remove("KAFKA_CONTROLLER_PORT");
        command
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        _ = self.services().arg("down").output();
    }
}

#[tokio::test]
#[ignore = "starts Kafka with tests/services"]
async fn appends_cursors_and_trims_resume_after_a_long_outage() {
    let broker = Broker { folder: tempfile::tempdir().unwrap(), port: free_ports(4) };
    run(broker.services().args(["up", "kafka"]));
    let log =
        KafkaLog::open(options(format!("127.0.0.1:{}", broker.port), &[]), 1, MESSAGE_BYTES_MAX, true).await.unwrap();
    let channels = [Channel::Ticks, Channel::Data(0)];
    let mut cursors = channels.map(|channel| log.read(channel, 0).unwrap());
    for (channel, cursor) in channels.into_iter().zip(&mut cursors) {
        assert_eq!(log.append(channel, "before".into()).await, Ok(0));
        assert_eq!(within_timeout(cursor.next()).await, Ok((0, "before".into())));
        log.trim(channel, 1).await.unwrap();
    }

    // Frozen first, so that requests are in flight when they time out.
    let process = std::fs::read_to_string(broker.folder.path().join("kafka.pid")).unwrap();
    for name in ["STOP", "KILL"] {
        signal(name, process.trim());
        let append = |channel| log.append(channel, "unknown".into());
        let calls = async { tokio::join!(append(channels[0]), append(channels[1]), log.trim(Channel::Ticks, 1)) };
        let (tick, part, trim) = tokio::time::timeout(Duration::from_secs(30), calls).await.unwrap();
        for outcome in [tick.map(drop), part.map(drop), trim] {
            assert_fails(outcome, Unavailable, "cannot reach Kafka");
        }
    }

    run(broker.services().args(["up", "kafka"]));
    for (channel, cursor) in channels.into_iter().zip(&mut cursors) {
        let last = retry_while_unavailable(async || log.append(channel, "after".into()).await).await.unwrap();
        for offset in 1..last {
            assert_eq!(within_timeout(cursor.next()).await.unwrap().0, offset);
        }
        assert_eq!(within_timeout(cursor.next()).await, Ok((last, "after".into())));
        retry_while_unavailable(async || log.trim(channel, last).await).await.unwrap();
        assert_eq!(log.start(channel).await, Ok(last));
    }
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn a_start_waits_for_a_broker_that_is_slow_to_answer() {
    let options = options(env_var("KAFKA_BROKERS"), &[]);
    KafkaLog::open(options.clone(), 0, MESSAGE_BYTES_MAX, true).await.unwrap();
    // Connections to it succeed, and get no answer until it accepts them.
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let slow = KafkaOptions { brokers: listener.local_addr().unwrap().to_string(), ..options.clone() };
    tokio::spawn(async move {
        tokio::time::sleep(Duration::from_secs(7)).await;
        while let Ok((mut client, _)) = listener.accept().await {
            let mut broker = TcpStream::connect(env_var("KAFKA_BROKERS")).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut broker).await });
        }
    });
    KafkaLog::open(slow, 0, MESSAGE_BYTES_MAX, false).await.unwrap();
    options.delete_topics(0).await.unwrap();
}
