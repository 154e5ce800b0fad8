"""The harness's folders. Installed programs stay in the cache, and a comparison's own files are deleted when it ends."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ticklane"
HOME = CACHE / "compare"


@contextlib.contextmanager
def scratch(parent: Path = HOME) -> Iterator[Path]:
    """An empty folder. It is not in /tmp, which may be memory, where an fsync costs nothing."""
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="run-", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)
