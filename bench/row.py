"""One line of the results: a measured figure beside its target."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Row:
    """``data`` holds the raw measurements, for the JSON and the plot."""

    measure: str
    figure: str
    target: str = ""
    verdict: str = ""
    detail: str = ""
    data: dict[str, Any] = field(default_factory=dict)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "missed"


def skipped(measure: str, reason: str) -> Row:
    return Row(measure, "", verdict="skipped", detail=reason)


def at_most(measure: str, value: float, limit: float, unit: str, detail: str = "") -> Row:
    figure, target = f"{value:.3g}{unit}", f"≤ {limit:g}{unit}"
    return Row(measure, figure, target, verdict(value <= limit), detail, {"value": value})


def at_least(measure: str, value: float, limit: float, unit: str, detail: str = "") -> Row:
    figure, target = f"{value:.3g}{unit}", f"≥ {limit:g}{unit}"
    return Row(measure, figure, target, verdict(value >= limit), detail, {"value": value})


def voided(row: Row) -> Row:
    """A time does not count when its fit is wrong."""
    return replace(row, verdict="missed", detail=f"{row.detail}; target error not reached")


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
