"""The credentials of a role, from local mocks of their sources. One loopback server stands for those and for S3."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from web import run_failing

CREDENTIALS = {
    "AccessKeyId": "ROLEKEY",
    "SecretAccessKey": "s",
    "Token": "session",
    "Expiration": "2999-01-01T00:00:00Z",
}
ANSWERS = {
    "/latest/api/token": "instance-token",
    "/latest/meta-data/iam/security-credentials/": "role",
    "/latest/meta-data/iam/security-credentials/role": json.dumps(CREDENTIALS),
    "/container": json.dumps(CREDENTIALS),
}


class Mock(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        body = ANSWERS.get(self.path, "").encode()
        self.send_response(200 if body else 403)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_PUT = do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def mock():
    with ThreadingHTTPServer(("127.0.0.1", 0), Mock) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def run(mock, folder, **variables):
    """Starts a server on a bucket that refuses it. Every source of credentials is the mock, or is unset."""
    unset = ["ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "WEB_IDENTITY_TOKEN_FILE", "CONTAINER_CREDENTIALS_RELATIVE_URI"]
    local = ["ENDPOINT_URL_S3", "EC2_METADATA_SERVICE_ENDPOINT"]
    aws = {f"AWS_{name}": "" for name in [*unset, "CONTAINER_CREDENTIALS_FULL_URI"]}
    aws |= {f"AWS_{name}": mock.url for name in local}
    return run_failing(
        "run", "--data", folder, "--store", "s3://bucket/x", "--listen", "127.0.0.1:0", **aws | variables
    )


def test_no_source_of_credentials_is_asked_without_the_setting(mock, tmp_path):
    assert "s3.use_role" in run(mock, tmp_path)
    assert mock.requests == []


@pytest.mark.parametrize("source", ["instance", "container"])
def test_requests_are_signed_with_the_credentials_of_a_role(mock, tmp_path, source):
    (tmp_path / "token").write_text("container-token")
    container = {
        "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{mock.url}/container",
        "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": str(tmp_path / "token"),
    }
    run(mock, tmp_path / "data", TICKLANE_S3_USE_ROLE="true", **container if source == "container" else {})
    assert mock.requests[0][0] == ("/container" if source == "container" else "/latest/api/token")
    path, headers = mock.requests[-1]
    assert path.startswith("/bucket") and "Credential=ROLEKEY/" in headers["authorization"]
    assert headers["x-amz-security-token"] == "session"
