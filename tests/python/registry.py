"""A small schema registry on loopback, written from Confluent's documented REST API.

It is used where the real one of tests/services falls short: it can be taken down, it can ask for a password, and it
serves Protobuf both as text and compiled. It checks no compatibility between versions.
"""

import base64
import json
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from grpc_tools import protoc


def compile_proto(sources, root):
    """Runs protoc on texts by their file names. Returns the compiled files, with `root` last."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text)
        out, known = Path(folder, "out"), files("grpc_tools") / "_proto"
        assert protoc.main(["protoc", f"-I{folder}", f"-I{known}", "--include_imports", f"-o{out}", root]) == 0
        return list(FileDescriptorSet.FromString(out.read_bytes()).file)


class RegistryError(Exception):
    """An error code, which starts with its HTTP status, and a message."""


class Registry:
    def __init__(self, login=None):
        self.login = login
        self.schemas = []
        self.subjects = {}
        self.lock = threading.Lock()
        # While this is set, every request gets this HTTP status.
        self.status = None
        self.port = 0
        self.server = None
        self.up()
        self.url = f"http://127.0.0.1:{self.port}"

    def up(self):
        """Listens, on the same port and with the same schemas as before."""
        self.status = None
        if not self.server:
            self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
            self.server.registry = self
            self.port = self.server.server_port
            threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()

    def down(self):
        """Refuses connections."""
        if self.server:
            self.server.shutdown()
            self.server.server_close()
            self.server = None

    def route(self, method, path, query, body):
        match method, path:
            case "GET", ["schemas", "ids", number]:
                if not 0 < int(number) <= len(self.schemas):
                    raise RegistryError(40403, f"Schema {number} not found")
                return self.render(self.schemas[int(number) - 1], query)
            case "GET", ["subjects"]:
                return sorted(self.subjects)
            case "GET", ["subjects", subject, "versions"]:
                return list(range(1, len(self.versions(subject)) + 1))
            case "GET", ["subjects", subject, "versions", version]:
                return self.version(subject, version, query)
            case "POST", ["subjects", subject, "versions"]:
                schema = normalized(body)
                if schema not in self.schemas:
                    self.schemas.append(schema)
                number = self.schemas.index(schema) + 1
                if number not in self.subjects.setdefault(subject, []):
                    self.subjects[subject].append(number)
                return {"id": number}
            case "POST", ["subjects", subject]:
                for version, number in enumerate(self.versions(subject), 1):
                    if self.schemas[number - 1] == normalized(body):
                        return self.version(subject, version, query)
                raise RegistryError(40403, "Schema not found")
        raise RegistryError(404, "HTTP 404 Not Found")

    def versions(self, subject):
        if subject not in self.subjects:
            raise RegistryError(40401, f"Subject '{subject}' not found.")
        return self.subjects[subject]

    def version(self, subject, version, query):
        versions = self.versions(subject)
        version = len(versions) if version in ("latest", "-1") else int(version)
        if not 0 < version <= len(versions):
            raise RegistryError(40402, f"Version {version} not found.")
        number = versions[version - 1]
        return {"subject": subject, "version": version, "id": number, **self.render(self.schemas[number - 1], query)}

    def render(self, schema, query):
        # Text has spaces, and what a client registered already compiled has none.
        if schema.get("schemaType") == "PROTOBUF" and query.get("format") == ["serialized"] and " " in schema["schema"]:
            compiled = compile_proto(self.sources("default", schema), "default")[-1]
            return {**schema, "schema": base64.b64encode(compiled.SerializeToString()).decode()}
        return schema

    def sources(self, name, schema):
        found = {name: schema["schema"]}
        for reference in schema.get("references", []):
            found |= self.sources(reference["name"], self.version(reference["subject"], reference["version"], {}))
        return found


def normalized(body):
    """The keys by which two schemas are compared, without the defaults that a registry leaves out."""
    schema = {key: body[key] for key in ("schema", "schemaType", "references") if body.get(key)}
    return {key: value for key, value in schema.items() if (key, value) != ("schemaType", "AVRO")}


class Handler(BaseHTTPRequestHandler):
    def handle_request(self):
        registry, url = self.server.registry, urlsplit(self.path)
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        path = [unquote(part) for part in url.path.strip("/").split("/")]
        try:
            if registry.status:
                raise RegistryError(registry.status, "Out of order")
            login = registry.login and "Basic " + base64.b64encode(":".join(registry.login).encode()).decode()
            if login and self.headers["Authorization"] != login:
                raise RegistryError(401, "Unauthorized")
            with registry.lock:
                status, reply = 200, registry.route(self.command, path, parse_qs(url.query), body)
        except RegistryError as error:
            code, message = error.args
            status, reply = int(str(code)[:3]), {"error_code": code, "message": message}
        content = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = handle_request

    def log_message(self, *_):
        pass
