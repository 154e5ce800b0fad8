"""The record of one run, as a flat line of JSON. It has figures or an error, and never both."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Self

from .processes import Failure

Figures = dict[str, float]


@dataclass(frozen=True)
class Run:
    suite: str
    workload: str
    system: str
    version: str
    hardware: str
    settings: str
    repeat: int
    error: str | None = None
    figures: Figures = field(default_factory=dict)

    def to_json(self) -> str:
        labels = {name: value for name, value in asdict(self).items() if name != "figures"}
        return json.dumps(labels | {name: round(value, 4) for name, value in self.figures.items()})

    @classmethod
    def from_json(cls, line: str) -> Self:
        members = json.loads(line)
        labels = {label.name: members.pop(label.name) for label in fields(cls) if label.name != "figures"}
        return cls(**labels, figures=members)


def load(path: Path) -> list[Run]:
    try:
        return [Run.from_json(line) for line in path.read_text().splitlines() if line.strip()]
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Failure(f"{path} is not a file of runs: {error!r}") from None
