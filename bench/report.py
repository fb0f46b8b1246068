"""The results so far, as Markdown, JSON and a plot."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bench.plot import plot_races
from bench.row import Row

TABLE_HEAD = "| Measure | Measured | Target | Verdict | Detail |\n|---|---|---|---|---|"


@dataclass
class Section:
    rows: list[Row] = field(default_factory=list)
    seconds: float = 0.0


@dataclass
class Report:
    environment: dict[str, Any]
    sections: dict[str, Section] = field(default_factory=dict)

    def heading(self) -> str:
        machine, pools = self.environment["machine"], self.environment["threads"]
        threads = "/".join(sorted({str(pool["num_threads"]) for pool in pools})) or "unknown"
        versions = ", ".join(" ".join(entry) for entry in self.environment["versions"].items())
        text = (
            f"# gpucpd benchmark\n\n{self.environment['date']}, on {self.environment['device']}. "
            f"{machine['processor']}, {machine['cores']} cores, {threads} BLAS threads.\n"
            f"{versions}."
        )
        if machine["load_at_start"] > machine["cores"] / 4:
            text += (
                f"\n\nThe load was {machine['load_at_start']:.1f} at the start. Other work slows"
            )
            text += " threaded BLAS severalfold and unevenly, so treat these times with care."
        if self.environment["quick"]:
            text += "\n\nQuick form: the sizes are toys, to which the targets do not apply."
        return text

    def markdown(self) -> str:
        lines = [self.heading()]
        for name, section in self.sections.items():
            lines += [table_opening(name), *map(table_line, section.rows)]
        return "\n".join(lines) + "\n"

    def save(self, folder: Path) -> None:
        (folder / "results.md").write_text(self.markdown(), encoding="utf-8")
        (folder / "results.json").write_text(json.dumps(_finite(asdict(self)), indent=1))

    def save_plot(self, folder: Path) -> None:
        rows = (row for section in self.sections.values() for row in section.rows)
        races = {row.measure: row.data["heats"][0] for row in rows if "heats" in row.data}
        path = folder / "error-against-time.png"
        path.unlink(missing_ok=True)  # An earlier run's plot does not belong to these results.
        if races:
            plot_races(races, path)


def table_opening(name: str) -> str:
    return f"\n## {name}\n\n{TABLE_HEAD}"


def table_line(row: Row) -> str:
    cells = (row.measure, row.figure, row.target, row.verdict, row.detail)
    return "| " + " | ".join(" ".join(cell.replace("|", "\\|").split()) for cell in cells) + " |"


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, which a diverged run can hold."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
