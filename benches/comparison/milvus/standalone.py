"""Installs and starts a real Milvus, in standalone mode, from its makers' Python package.

Milvus listens on every interface and has no password. So it starts only where loopback is the one interface that is up.
"""

import os
import re
import sys
from pathlib import Path

from ..paths import HOME
from ..processes import START_TIME_MAX_S, Failure, Process, free_ports, log_progress, run_command

VERSION = "2.3.5"
VENV = HOME / f"milvus-{VERSION}"
PYTHON = VENV / "bin/python"
UNPACKED = VENV / "server"
UNPACK = "import milvus, sys; milvus._initialize_data_files(sys.argv[1])"
CONFIGURE = """
import milvus, sys
config = milvus.MilvusServerConfig(data_dir=sys.argv[1])
config.resolve_storage()
config.set("proxy_port", int(sys.argv[2]))
config.write_config()
"""


def install() -> None:
    if not (done := VENV / "installed").exists():
        log_progress(f"installing Milvus {VERSION}")
        run_command([sys.executable, "-m", "venv", VENV])
        run_command([PYTHON, "-m", "pip", "install", "-q", "--only-binary", ":all:", f"milvus=={VERSION}"])
        run_command([PYTHON, "-c", UNPACK, UNPACKED])
        done.touch()


def interfaces_up() -> list[str]:
    return [
        line.split(": ")[1] for line in run_command(["ip", "-o", "link", "show", "up"], START_TIME_MAX_S).splitlines()
    ]


def isolate() -> None:
    """Starts this program over in a network namespace of its own, unless it has only loopback already."""
    if set(interfaces_up()) - {"lo"}:
        unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
        run_command([*unshare, "true"], START_TIME_MAX_S)
        os.execvp(unshare[0], [*unshare, sys.executable, *sys.argv])
    if not interfaces_up():
        run_command(["ip", "link", "set", "lo", "up"], START_TIME_MAX_S)


def start(folder: Path, tick_ms: int) -> tuple[Process, str]:
    """Gives the process, and the address at which it is going to serve."""
    if interfaces_up() != ["lo"]:
        raise Failure("Milvus is not started while an interface other than loopback is up")
    port = free_ports(1)
    file = folder / "configs/milvus.yaml"
    run_command([PYTHON, "-c", CONFIGURE, folder, str(port)], START_TIME_MAX_S)
    text = re.sub(r"(?m)^  ip:.*", "  ip: 127.0.0.1", file.read_text().replace("localhost", "127.0.0.1"))
    text, ticks = re.subn(r"(?m)^(  timeTickInterval:) 200\b", rf"\1 {tick_ms}", text)
    if ticks != 1:
        raise Failure(f"{file} has no default tick of 200 ms to replace")
    file.write_text(text)
    own = {"DEPLOY_MODE": "STANDALONE", "MILVUS_RUN_DIR": str(folder / "run"), "LD_LIBRARY_PATH": str(UNPACKED / "bin")}
    # Its etcd takes every ETCD_ variable for a flag, and it would take KAFKA_ and other ones for its own settings.
    variables = {"PATH": os.defpath, "HOME": str(folder), **own}
    process = Process([UNPACKED / "bin/milvus", "run", "standalone"], folder / "milvus.log", variables)
    return process, f"127.0.0.1:{port}"
