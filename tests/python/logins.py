"""Local mocks for the tests of logins with tokens: a token endpoint, and a broker's side of SASL OAUTHBEARER."""

import base64
import contextlib
import json
import socket
import ssl
import struct
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from topics import Relay

SASL_HANDSHAKE, SASL_AUTHENTICATE = 17, 36


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        status, reply = self.server.answer(self.path, self.headers, body)
        reply = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_POST = do_PUT = do_GET

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serve(answer, tls=None):
    """Gives the URL of a server whose replies come from `answer`. `tls` is the folder of a broker's certificates."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answer = answer
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls / "cert.pem", tls / "key.pem")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Issuer:
    """Answers the client credentials grant with unsigned JWTs, which the brokers of `tests/services` take."""

    SECRET = "open-sesame"

    def __init__(self, lifetime):
        self.lifetime, self.tokens, self.is_down = lifetime, [], False

    def __call__(self, path, headers, body):
        login = base64.b64decode(headers["Authorization"].removeprefix("Basic ")).decode()
        form = parse_qs(body)
        if self.is_down:
            return 503, ""
        if login.partition(":")[2] != self.SECRET or form["grant_type"] != ["client_credentials"]:
            return 401, {"error": "invalid_client", "error_description": f"{login} is not known"}
        claims = {"sub": login.partition(":")[0], "scope": form["scope"][0].split(), "exp": time.time() + self.lifetime}
        parts = [base64.urlsafe_b64encode(json.dumps(it).encode()).decode() for it in [{"alg": "none"}, claims]]
        self.tokens.append("".join(part.rstrip("=") + "." for part in parts))
        expiry = {} if path == "/only-the-claim" else {"expires_in": self.lifetime}
        return 200, {"access_token": self.tokens[-1], "token_type": "Bearer", **expiry}


class SaslRelay(Relay):
    """Takes any login in front of a broker that has none. `logins` has the version of the request, and its pairs."""

    def __init__(self, brokers):
        self.logins = []
        super().__init__(brokers)

    def forward(self, source, target, kinds, handle):
        if handle != self.request:
            return super().forward(source, target, kinds, handle)
        with contextlib.suppress(OSError, struct.error), source.makefile("rb") as frames:
            while True:
                length = frames.read(4)
                frame = frames.read(struct.unpack(">i", length)[0])
                if reply := self.log_in(frame):
                    source.sendall(struct.pack(">i", 4 + len(reply)) + frame[4:8] + reply)
                else:
                    target.sendall(length + handle(frame, kinds))
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    def log_in(self, frame):
        """The reply to a request of SASL's: no error, no challenge, and no end of the session."""
        kind, version = struct.unpack(">hh", frame[:4])
        if kind == SASL_HANDSHAKE:
            return struct.pack(">hih", 0, 1, 11) + b"OAUTHBEARER"
        if kind != SASL_AUTHENTICATE:
            return None
        pairs = frame[frame.index(b"n,,\1") + 4 : frame.rindex(b"\1\1")].decode().split("\1")
        self.logins.append((version, dict(pair.split("=", 1) for pair in pairs)))
        return struct.pack(">bhbbqb", 0, 0, 0, 1, 0, 0) if version == 2 else struct.pack(">hhiq", 0, -1, 0, 0)
