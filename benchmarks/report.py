"""The results of one run, as a Markdown table and as JSON."""

import json
import math
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from benchmarks import machine
from benchmarks.sizes import Sizes
from benchmarks.timing import Call, interleaved, nanoseconds, ratio


@dataclass(frozen=True)
class Measure:
    """A measured value, and the bound that it should meet if it has one."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)

    def row(self) -> str:
        bounds = {"≥": self.at_least, "≤": self.at_most}
        target = "".join(f"{sign} {self._text(x)}" for sign, x in bounds.items() if x is not None)
        verdict = {None: "", True: "yes", False: "**no**"}[self.met]
        cells = self.name, target, self._text(self.value), verdict, self.detail
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    def _text(self, value: float) -> str:
        number = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{number} {self.unit}".strip()


def race(
    name: str, call: Call, other: Call, work: int, rounds: int, at_most: float | None = None
) -> Measure:
    """The time of a call over that of another. The detail is for each of `work` steps."""
    own, peer = interleaved({"call": call, "other": other}, rounds).values()
    detail = " against ".join(f"{nanoseconds(x, work):,.1f} ns" for x in (own, peer))
    return Measure(name, ratio(own, peer), "×", at_most=at_most, detail=detail)


@dataclass
class Report:
    """What the sections are given, and what they have found.

    Attributes:
        sizes: How much to run.
        folder: Where the results go.
        measures: The rows of the table, by section.
        seconds: How long each section took.
        curves: The data behind each plot.
        notes: What a reader of the table should know.
    """

    sizes: Sizes
    folder: Path
    measures: dict[str, list[Measure]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def markdown(self) -> str:
        rows = [measure.row() for section in self.measures.values() for measure in section]
        header = ["| Measure | Target | Measured | Met | Detail |", "|---|---|---|---|---|"]
        return "\n".join([*header, *rows, "", *self.notes])

    def write(self) -> None:
        results = {
            "date": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": machine.versions(),
            "hardware": machine.hardware(),
            "sizes": asdict(self.sizes),
            "notes": self.notes,
            "seconds": self.seconds,
            "measures": {
                name: [asdict(measure) | {"met": measure.met} for measure in section]
                for name, section in self.measures.items()
            },
            "curves": self.curves,
        }
        text = json.dumps(_finite(results), indent=1, ensure_ascii=False)
        (self.folder / "results.json").write_text(text + "\n", encoding="utf-8")


def _finite(data: Any) -> Any:
    """The data with None for NaN and infinity, which JSON lacks."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return list(map(_finite, data))
    return None if isinstance(data, float) and not math.isfinite(data) else data
