"""A plain HTTP client, and commands that are meant to fail."""

import http.client
import os
import subprocess
from contextlib import closing

BINARY = os.environ["TICKLANE"]


def request(address, path, body=None, headers=None, tls=None):
    """The status and text of a GET, or of a POST if there is a body."""
    if tls:
        connection = http.client.HTTPSConnection(address, timeout=120, context=tls)
    else:
        connection = http.client.HTTPConnection(address, timeout=120)
    with closing(connection):
        connection.request("GET" if body is None else "POST", path, body and body.encode(), headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()


def run_failing(*arguments, **variables):
    """Runs a command that must fail, and returns its stderr."""
    done = subprocess.run(
        [BINARY, *arguments], env=os.environ | variables, capture_output=True, text=True, check=False, timeout=120
    )
    assert done.returncode == 1, done
    return done.stderr
