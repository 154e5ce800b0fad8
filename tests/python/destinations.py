"""Helpers for the tests of PostgreSQL sinks and file sinks."""

import contextlib
import datetime
import decimal
import os
import socket
import subprocess
import threading
import urllib.parse
import uuid
from xml.etree import ElementTree

from topics import TIMEOUT, eventually

AWKWARD = 'it\'s "a", \\ {b}\n\t$1 %s é🙂'
UTC = datetime.UTC

# A column's type, a value in SQL, and that value in Python.
EVERY_TYPE = [
    ("BOOLEAN", "true", True),
    ("TINYINT", "-128", -128),
    ("SMALLINT", "-32768", -32768),
    ("INT", "2147483647", 2**31 - 1),
    ("BIGINT", "9223372036854775807", 2**63 - 1),
    ("TINYINT UNSIGNED", "255", 255),
    ("SMALLINT UNSIGNED", "65535", 65535),
    ("INT UNSIGNED", "4294967295", 2**32 - 1),
    ("BIGINT UNSIGNED", "18446744073709551615", 2**64 - 1),
    ("REAL", "0.15625", 0.15625),
    ("DOUBLE", "1.0000000000000002e-300", 1.0000000000000002e-300),
    ("DOUBLE", "'-Infinity'", float("-inf")),
    (
        "DECIMAL(38, 10)",
        "'-1234567890123456789012345678.0123456789'",
        decimal.Decimal("-1234567890123456789012345678.0123456789"),
    ),
    ("DECIMAL(5, 0)", "12345", decimal.Decimal(12345)),
    ("TEXT", "'" + AWKWARD.replace("'", "''") + "'", AWKWARD),
    ("BYTEA", "'\\x00ff5c'", b"\x00\xff\\"),
    ("DATE", "'0001-01-01'", datetime.date(1, 1, 1)),
    ("TIME", "'23:59:59.999999'", datetime.time(23, 59, 59, 999999)),
    ("TIMESTAMP", "'9999-12-31 23:59:59.999999'", datetime.datetime.max),
    ("TIMESTAMPTZ", "'2026-03-29 01:30:00+02:00'", datetime.datetime(2026, 3, 28, 23, 30, tzinfo=UTC)),
    ("UUID", "'00000000-0000-4000-8000-0000000000ab'", uuid.UUID("00000000-0000-4000-8000-0000000000ab")),
    ("JSON", "'{\"a\":\n[1, null]}'", {"a": [1, None]}),
    ("VECTOR(2)", "[0.5, -2]", [0.5, -2.0]),
    ("TEXT[]", "['a,b', NULL, 'NULL', '\"']", ["a,b", None, "NULL", '"']),
    ("INT[][]", "[[1], [2, 3]]", [[1], [2, 3]]),
    ("STRUCT<a INT, b TEXT>", "named_struct('a', 1, 'b', 'x')", {"a": 1, "b": "x"}),
    ("MAP(TEXT, INT)", "map(['k'], [7])", {"k": 7}),
]
TYPED_COLUMNS = ", ".join(f"c{number} {data_type}" for number, (data_type, _, _) in enumerate(EVERY_TYPE))
TYPED_VALUES = ", ".join(text for _, text, _ in EVERY_TYPE)


def literal(text):
    return "'" + str(text).replace("'", "''") + "'"


def with_options(**options):
    return (
        "WITH ("
        + ", ".join(f"{name} = {value if name == 'lanes' else literal(value)}" for name, value in options.items())
        + ")"
    )


def await_equal(find, expected):
    with contextlib.suppress(AssertionError):
        eventually("the sink's rows", lambda: find() == expected)
    assert find() == expected


class Bucket:
    """A prefix in the tests' S3 server, which Ticklane reaches through a relay that can be cut."""

    def __init__(self):
        self.endpoint, self.prefix = os.environ["S3_ENDPOINT"], f"sink-{uuid.uuid4().hex}"
        self.path = f"s3://ticklane/{self.prefix}"
        self.listener, self.sockets, self.is_cut = socket.create_server(("127.0.0.1", 0)), [], False
        self.settings = {
            "s3_endpoint": f"http://127.0.0.1:{self.listener.getsockname()[1]}",
            "s3_access_key_id": os.environ["S3_ACCESS_KEY_ID"],
            "s3_secret_access_key": os.environ["S3_SECRET_ACCESS_KEY"],
        }
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        address = urllib.parse.urlsplit(self.endpoint)
        while True:
            client = self.listener.accept()[0]
            if self.is_cut:
                client.close()
                continue
            server = socket.create_connection((address.hostname, address.port))
            self.sockets += [client, server]
            for ends in [(client, server), (server, client)]:
                threading.Thread(target=self.forward, args=ends, daemon=True).start()

    def forward(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def cut(self):
        self.is_cut = True
        for end in self.sockets:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def get(self, *targets):
        login = f"{self.settings['s3_access_key_id']}:{self.settings['s3_secret_access_key']}"
        signed = [
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
            "--user",
            login,
            "-H",
            "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        ]
        command = ["curl", "-fsS", "--noproxy", "*", "--create-dirs", *signed, *targets]
        return subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=TIMEOUT).stdout

    def download(self, folder):
        """Copies every object that is not the sink's own."""
        listing = ElementTree.fromstring(self.get(f"{self.endpoint}/ticklane?list-type=2&prefix={self.prefix}"))
        assert listing.findtext("{*}IsTruncated") == "false"
        for key in [key.text for key in listing.iterfind("{*}Contents/{*}Key") if "/_ticklane/" not in key.text]:
            self.get(f"{self.endpoint}/ticklane/{urllib.parse.quote(key)}", "-o", folder / key)
        return folder / self.prefix
