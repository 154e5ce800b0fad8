"""Installs, compiles and calls the programs under java/. Each stays up from run to run, so that it stays warm.

A JVM in which a call has failed is killed, since its state is then unknown. The next call starts another.
"""

import hashlib
import json
import select
import shlex
from pathlib import Path
from typing import Any, Self

from .paths import HOME, scratch
from .processes import Failure, Process, log_progress, run_command, tail

SOURCES = Path(__file__).parent / "java"
# Flink's serializers use reflection on these.
OPENED_PACKAGES = ["lang", "net", "io", "nio", "time", "util", "util.concurrent", "util.concurrent.atomic"]


def folder_for(name: str, files: list[Path]) -> Path:
    return HOME / f"{name}-{hashlib.sha256(b''.join(map(Path.read_bytes, files))).hexdigest()[:12]}"


def install(program: str) -> tuple[Path, Path]:
    """Returns the folders of the program's jars and classes."""
    pom = SOURCES / program / "pom.xml"
    sources = sorted([*SOURCES.glob("shared/*.java"), *SOURCES.glob(f"{program}/*.java")])
    jars = folder_for(f"{program}-jars", [pom])
    classes = folder_for(f"{program}-classes", [pom, *sources])
    with scratch() as work:
        if not jars.exists():
            log_progress(f"installing the jars of {program}")
            goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={work}/jars"]
            run_command(["mvn", "-q", "-B", "-f", pom, *goal])
            (work / "jars").rename(jars)
        if not classes.exists():
            run_command(["javac", "-proc:none", "-cp", f"{jars}/*", "-d", work / "classes", *sources])
            (work / "classes").rename(classes)
    return jars, classes


class Jvm:
    def __init__(self, program: str, folder: Path, flags: str, timeout_s: int, *arguments: str) -> None:
        self.jars, classes = install(program)
        self.log = folder / f"{program}.log"
        self.timeout_s = timeout_s
        self.command = [
            "java",
            *shlex.split(flags),
            "-XX:+ExitOnOutOfMemoryError",
            "-XX:+DisplayVMOutputToStderr",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            f"-Djava.io.tmpdir={folder}",
            *(f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in OPENED_PACKAGES),
            *("-cp", f"{classes}:{self.jars}/*", "Main", *arguments),
        ]
        self.process: Process | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process = None

    def running(self) -> Process:
        self.process = self.process or Process(self.command, self.log, is_piped=True)
        return self.process

    def version(self, artifact: str) -> str:
        return next(self.jars.glob(f"{artifact}-[0-9]*.jar")).stem.removeprefix(f"{artifact}-")

    def call(self, name: str, /, **request: object) -> Any:
        process = self.running()
        requests, replies = process.child.stdin, process.child.stdout
        assert requests and replies
        try:
            process.check()
            print(json.dumps({"call": name, **request}, default=str), file=requests, flush=True)
            if not select.select([replies], [], [], self.timeout_s)[0]:
                raise Failure(
                    f"waited {self.timeout_s} s for {self.log.stem} to answer {name}: {tail(process.output())}"
                )
            if not (line := replies.readline()).startswith("{"):
                raise Failure(f"{self.log.stem} has died: {line}{tail(process.output())}")
            if "error" in (reply := json.loads(line)):
                raise Failure(reply["error"])
        except Failure:
            self.kill()
            raise
        return reply
