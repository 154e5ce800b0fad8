"""The Helm chart: its objects against the schemas of Kubernetes, and its containers' commands as local processes."""

import contextlib
import json
import os
import random
import subprocess

import kubernetes_validate
import pytest
import yaml
from topics import BINARY, ROOT, TIMEOUT, eventually
from web import request

# What Kubernetes gives every pod beside the chart's Service.
SERVICE_VARIABLES = {
    "TICKLANE_SERVICE_HOST": "127.0.0.1",
    "TICKLANE_SERVICE_PORT": "19530",
    "TICKLANE_SERVICE_PORT_TICKLANE": "19530",
    "TICKLANE_PORT": "tcp://127.0.0.1:19530",
    "TICKLANE_PORT_19530_TCP_PROTO": "tcp",
}


def render(folder, **values):
    """The chart's objects, by kind and name."""
    (folder / "values.json").write_text(json.dumps({"image": {"repository": "r", "tag": 1}, "secret": "s"} | values))
    command = ["helm", "template", "ticklane", ROOT / "deploy/helm", "--values", folder / "values.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(done.stdout)}


def test_the_objects_are_valid(tmp_path):
    settings = {"kafka.brokers": "k:9092", "etcd.endpoints": "e:2379", "store": "s3://b"}
    worker = {"cache": {"storageClass": "fast"}, "nodeSelector": {"disk": "ssd"}, "podAnnotations": {"a": "b"}}
    script = "SELECT '\"', '{{ x }}';\n-- the end: #"
    for more in [{}, {"worker": worker, "tlsSecret": "tls", "serviceAccountName": "a", "script": script}]:
        objects = render(tmp_path, settings=settings, **more)
        assert len(objects) == 8
        for described in objects.values():
            kubernetes_validate.validate(described, "1.33", strict=True)
    assert objects["ConfigMap", "ticklane"]["data"]["script.sql"] == script
    with pytest.raises(AssertionError, match="settings must have kafka.brokers"):
        render(tmp_path)


class Pod:
    """A container's command, with a loopback address and folders of its own."""

    def __init__(self, objects, role, folder, program):
        self.container = objects["Deployment", f"ticklane-{role}"]["spec"]["template"]["spec"]["containers"][0]
        address = f"127.{random.randrange(1, 255)}.{random.randrange(256)}.{random.randrange(1, 255)}"
        self.address, folder = f"{address}:{self.container['ports'][0]['containerPort']}", folder / address
        (folder / "cache").mkdir(parents=True)
        for name, text in objects["ConfigMap", "ticklane"]["data"].items():
            (folder / name).write_text(text.replace('"/cache"', f'"{folder}/cache"').replace("0.0.0.0", address))
        arguments = [
            it.replace("/etc/ticklane", str(folder)).replace("$(POD_IP)", address) for it in self.container["args"]
        ]
        variables = {it["name"]: it["value"] for it in self.container["env"] if "value" in it}
        self.process = subprocess.Popen(
            [program, *arguments], env=variables | SERVICE_VARIABLES | {"TICKLANE_TOKEN": "t" * 16}
        )

    def passes(self, probe):
        assert self.process.poll() is None
        with contextlib.suppress(OSError):
            return request(self.address, self.container[probe]["httpGet"]["path"])[0] == 200
        return False

    def sql(self, script):
        status, text = request(self.address, "/sql", script, {"authorization": "Bearer " + "t" * 16})
        assert status == 200, text
        return [json.loads(line) for line in text.splitlines()]


def test_the_roles_start_and_an_upgrade_to_other_graphs_follows_the_probes(env):
    services = {"kafka.brokers": os.environ["KAFKA_BROKERS"], "etcd.endpoints": os.environ["ETCD_ENDPOINTS"]}
    own = {"store": str(env.folder / "store"), "cluster": env.cluster, "workers": 1, "write.bytes_max": 1 << 28}
    objects = render(env.folder, settings=services | own, script="CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")
    with contextlib.ExitStack() as running:

        def start(roles, program):
            pods = [Pod(objects, role, env.folder, program) for role in roles]
            for pod in pods:
                running.callback(pod.process.kill)
            eventually("readiness", lambda: all(pod.passes("readinessProbe") for pod in pods))
            assert all(pod.passes("livenessProbe") for pod in pods)
            return pods

        proxy, _, *old = start(["proxy", "coordinator", "worker", "worker"], BINARY)
        proxy.sql("INSERT INTO t VALUES (2)")
        start(["worker", "worker"], BINARY.parent / "examples/checkout")
        for pod in old:
            pod.process.terminate()
        assert [pod.process.wait(TIMEOUT) for pod in old] == [0, 0]
        eventually("the new graphs", lambda: any("graph" in row["written_by"] for row in proxy.sql("SHOW COLLECTIONS")))
        assert proxy.sql("SELECT sum(n) AS n FROM t") == [{"n": 3}]
