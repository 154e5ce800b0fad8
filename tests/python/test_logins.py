"""Logins to Kafka with OAuth, with MSK's IAM and with the system's certificates, through both of Ticklane's clients."""

import base64
import hashlib
import hmac
import os
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from urllib.parse import parse_qsl, quote, urlsplit

import pytest
from logins import Issuer, SaslRelay, serve
from topics import CLIENTS, Env, eventually, on

# The version of SaslAuthenticate that each client sends.
SASL_VERSIONS = {"native": 2, "librdkafka": 1}
# What the native client logs when it has lost a source's connection.
FETCHER_FAILURE = "wait for a new fetcher"


def oauth(url, **more):
    settings = {"method": "oidc", "token_endpoint_url": url, "client_id": "job", "client_secret": Issuer.SECRET}
    settings |= {"scope": "kafka other", **more}
    return {"sasl_mechanism": "OAUTHBEARER"} | {f"sasl_oauthbearer_{key}": value for key, value in settings.items()}


class Copy:
    """A job from topic to topic, on a connection."""

    def __init__(self, server, kafka, connection="shop"):
        self.kafka, self.input, self.output, self.count = kafka, kafka.create(), kafka.create(), 0
        self.producer = kafka.producer()
        server.sql(f"""
            CREATE STREAM {connection}_in (n INT) {on(self.input, connection=connection)};
            CREATE SINK {connection}_out FROM {connection}_in {on(self.output, connection=connection)}""")

    def send(self):
        self.producer.produce(self.input, b'{"n": %d}' % self.count)
        self.count += 1

    def check(self):
        assert self.kafka.await_values(self.output, self.count) == [{"n": n} for n in range(self.count)]


def assert_never_shown(env, secrets, more=""):
    stored = b"".join(path.read_bytes() for path in env.folder.rglob("*") if path.is_file()) + more.encode()
    assert not [secret for secret in secrets if secret.encode() in stored]


@pytest.fixture
def secured(private_kafka):
    """The address at which a real broker checks tokens, and the settings of its TLS."""
    address = f"127.0.0.1:{int(private_kafka.variables['SERVICES_PORT']) + 3}"
    return address, {"security_protocol": "SASL_SSL", "ssl_ca_location": private_kafka.folder / "tls/ca.pem"}


@pytest.fixture
def other_env(tmp_path_factory):
    env = Env(tmp_path_factory.mktemp("other"), os.environ["KAFKA_BROKERS"])
    yield env
    env.close()


def test_jobs_outlive_three_tokens(env, other_env, private_kafka, secured):
    (address, tls), issuer = secured, Issuer(lifetime=5)
    with serve(issuer, tls=private_kafka.folder / "tls") as url:
        tls |= {"https_ca_location": tls["ssl_ca_location"]}
        env.connect("shop", address, **tls, **oauth(f"{url}/token"))
        # The second has its log on that broker too, and only librdkafka's clients.
        settings = tls | oauth(f"{url}/only-the-claim") | CLIENTS["librdkafka"]
        other_env.connect("shop", address, **settings)
        other_env.set(kafka_brokers=address, channels=1, **{f"kafka_client_{key}": it for key, it in settings.items()})
        for each in [env, other_env]:
            each.set(logging_level="debug")
        servers = [env.start(), other_env.start()]
        jobs = [Copy(server, private_kafka) for server in servers]

        def run(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                for job in jobs:
                    job.send()
                time.sleep(0.2)
            for job in jobs:
                job.check()

        # The broker closes a connection whose token has expired, so a fetcher that never fails has logged in again. A
        # machine that stalls for seconds can make it miss that, and gets another try.
        for _ in range(3):
            before = servers[0].log.read_text().count(FETCHER_FAILURE)
            run(3 * issuer.lifetime)
            if is_unbroken := servers[0].log.read_text().count(FETCHER_FAILURE) == before:
                break
        assert is_unbroken and len(issuer.tokens) >= 8
        assert "through librdkafka" not in servers[0].log.read_text()
        for each, server in zip([env, other_env], servers):
            shown = server.command("status").stdout
            server.kill()
            assert_never_shown(each, [Issuer.SECRET, *issuer.tokens], shown)


@pytest.mark.skipif(not os.environ.get("SLOW_BROKERS"), reason="it waits for tokens to expire; tests/slow runs it")
def test_jobs_and_the_log_wait_out_an_outage_of_the_token_endpoint(env, other_env, private_kafka, secured):
    (address, tls), issuer = secured, Issuer(lifetime=6)
    with serve(issuer) as url:
        for name, client in CLIENTS.items():
            env.connect(name, address, **tls, **oauth(url), **client)
        other_env.set(kafka_brokers=address, **{f"kafka_client_{key}": it for key, it in (tls | oauth(url)).items()})
        env.set(logging_level="debug")
        server, logged = env.start(), other_env.start()
        logged.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")
        jobs = [Copy(server, private_kafka, name) for name in CLIENTS]
        issuer.is_down = True
        for name in CLIENTS:
            server.await_status("source", f"{name}_in", "the token endpoint answers 503")
        for job in jobs:
            job.send()
        assert logged.command("sql", "FLUSH").returncode != 0
        eventually("a fetcher to fail", lambda: FETCHER_FAILURE in server.log.read_text())
        issuer.is_down = False
        for job in jobs:
            job.check()
        eventually("the log", lambda: logged.command("sql", "FLUSH").returncode == 0)
        assert logged.rows("SELECT n FROM t") == [(1,)] and "through librdkafka" not in server.log.read_text()


def test_a_login_that_fails_names_its_cause_and_no_secret(env, private_kafka, secured):
    (address, tls), issuer = secured, Issuer(lifetime=3600)
    with serve(issuer) as url, serve(issuer, tls=private_kafka.folder / "tls") as untrusted:
        cases = {
            "secret": (oauth(url, client_secret="wrong-sesame"), "answers 401 Unauthorized (invalid_client)"),
            "scope": (oauth(url, scope="other"), "refuses our token"),
            "untrusted": (oauth(untrusted), "cannot reach the token endpoint"),
            "url": (oauth("sesame"), "must be like https://HOST/PATH"),
            "missing": (oauth(url, client_id=""), "needs the Kafka setting sasl.oauthbearer.client.id"),
            "extension": (oauth(url, extensions="auth=sesame"), "must be like name=value"),
            "mechanism": (oauth(url) | {"sasl_mechanism": "PLAIN"}, "needs sasl.mechanism = OAUTHBEARER"),
        }
        for name, (settings, _) in cases.items():
            env.connect(name, address, **tls, **settings)
        topic, server = private_kafka.create(), env.start()
        create = lambda name: server.sql_error(f"CREATE TABLE {name}_t (n INT) {on(topic, connection=name)}")
        with ThreadPoolExecutor(len(cases)) as threads:
            errors = list(threads.map(create, cases))
        for error, (_, words) in zip(errors, cases.values()):
            assert words in error
        assert_never_shown(env, ["sesame", *issuer.tokens], "".join(errors))


def test_both_clients_send_the_extensions(env, kafka):
    relay, issuer = SaslRelay(kafka.brokers), Issuer(lifetime=3600)
    with serve(issuer) as url:
        settings = oauth(url, extensions="logicalCluster=lkc-1, identityPoolId=pool-2")
        env.connect("shop", relay.address, security_protocol="SASL_PLAINTEXT", **settings)
        job = Copy(env.start(), kafka)
        job.send()
        job.check()
    assert {version for version, _ in relay.logins} == set(SASL_VERSIONS.values())
    for _, pairs in relay.logins:
        assert pairs.pop("auth").removeprefix("Bearer ") in issuer.tokens
        assert pairs == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}


def check_signature(token, key_id, secret, session_token):
    """Checks a token for MSK by the rules of SigV4."""
    url = urlsplit(base64.urlsafe_b64decode(token + "==").decode())
    assert "=" not in token and (url.scheme, url.netloc, url.path) == ("https", "kafka.eu-west-1.amazonaws.com", "/")
    query = dict(parse_qsl(url.query))
    signature, agent, date = query.pop("X-Amz-Signature"), query.pop("User-Agent"), query["X-Amz-Date"]
    scope = f"{date[:8]}/eu-west-1/kafka-cluster/aws4_request"
    assert agent.startswith("ticklane/") and query == {
        "Action": "kafka-cluster:Connect",
        "X-Amz-Algorithm": "AWS4-HMAC-SHA256",
        "X-Amz-Credential": f"{key_id}/{scope}",
        "X-Amz-Date": date,
        "X-Amz-Expires": "900",
        "X-Amz-Security-Token": session_token,
        "X-Amz-SignedHeaders": "host",
    }
    assert abs(datetime.now(UTC) - datetime.fromisoformat(date)).total_seconds() < 900
    canonical = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(query.items()))
    request = "\n".join(["GET", "/", canonical, f"host:{url.netloc}", "", "host", hashlib.sha256().hexdigest()])
    text = "\n".join(["AWS4-HMAC-SHA256", date, scope, hashlib.sha256(request.encode()).hexdigest()])
    key = f"AWS4{secret}".encode()
    for part in [*scope.split("/"), text]:
        key = hmac.digest(key, part.encode(), "sha256")
    assert signature == key.hex()


@pytest.mark.parametrize("source", ["variables", "instance"])
def test_tokens_for_msk_are_signed_with_the_credentials_at_hand(env, kafka, source):
    relay, key_id, secret, session_token = SaslRelay(kafka.brokers), "KEYID", "open/sesame+", "a/session+token=="
    role = {"AccessKeyId": key_id, "SecretAccessKey": secret, "Token": session_token}
    answers = {
        "/latest/api/token": "instance-token",
        "/latest/meta-data/iam/security-credentials/": "role",
        "/latest/meta-data/iam/security-credentials/role": role | {"Expiration": "2999-01-01T00:00:00Z"},
    }
    asked = []
    with serve(lambda path, *_: asked.append(path) or (200, answers[path])) as url:
        env.variables = {name: value for name, value in env.variables.items() if not name.startswith("AWS_")}
        env.variables |= {"AWS_EC2_METADATA_SERVICE_ENDPOINT": url, "AWS_REGION": "eu-west-1"}
        login = {"sasl_mechanism": "OAUTHBEARER", "sasl_oauthbearer_method": "aws_msk_iam"}
        if source == "variables":
            env.variables |= {"AWS_ACCESS_KEY_ID": key_id, "AWS_SECRET_ACCESS_KEY": secret}
            env.variables |= {"AWS_SESSION_TOKEN": session_token, "AWS_REGION": "us-east-2"}
            login["sasl_oauthbearer_aws_region"] = "eu-west-1"
        env.connect("shop", relay.address, security_protocol="SASL_PLAINTEXT", **login)
        env.set(logging_level="debug")
        job = Copy(env.start(), kafka)
        job.send()
        job.check()
    assert bool(asked) == (source == "instance")
    assert {version for version, _ in relay.logins} == set(SASL_VERSIONS.values())
    tokens = {pairs["auth"].removeprefix("Bearer ") for _, pairs in relay.logins}
    for token in tokens:
        check_signature(token, key_id, secret, session_token)
    assert_never_shown(env, [secret, session_token, *tokens])


def test_with_no_authority_named_the_systems_are_trusted(env, other_env, kafka):
    login = {"security_protocol": "SASL_SSL", "sasl_mechanism": "PLAIN", "sasl_username": os.environ["KAFKA_USER"]}
    login["sasl_password"] = os.environ["KAFKA_PASSWORD"]
    for each in [env, other_env]:
        each.connect("shop", os.environ["KAFKA_SASL_BROKERS"], **login)
    env.variables["SSL_CERT_FILE"] = os.environ["KAFKA_CA_FILE"]
    with ThreadPoolExecutor() as threads:
        refusal = threads.submit(other_env.start().sql_error, f"CREATE TABLE t (n INT) {on(kafka.create())}")
        # Its DDL goes through librdkafka, and its records through the native client.
        server = env.start()
        job = Copy(server, kafka)
        job.send()
        job.check()
    assert "through librdkafka" not in server.log.read_text() and "is not trusted" in refusal.result()
