"""Benchmark gpucpd beside TensorLy and pyttb, in one process with the same threads and data.

Writes results.md, results.json and error-against-time.png. The exit code is 1 if a section
crashed and 2 if the request cannot be served; it never depends on a measured figure.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from bench import environment, workloads
from bench.device import CPU, DeviceUnavailableError, open_cuda
from bench.report import Report, Section, table_line, table_opening
from bench.row import Row
from bench.sections import (
    constrained,
    kernel_costs,
    large,
    losses,
    real,
    sparse,
    speed,
    stack,
    success_rate,
    tables,
    validation,
)
from bench.settings import Settings

SECTIONS: dict[str, Callable[[Settings], Iterator[Row]]] = {
    "real": real.run,
    "speed": speed.run,
    "kernels": kernel_costs.run,
    "reliability": success_rate.run,
    "stack": stack.run,
    "constrained": constrained.run,
    "large": large.run,
    "tables": tables.run,
    "sparse": sparse.run,
    "losses": losses.run,
    "validation": validation.run,
}
WORKLOADS_OF = {
    "real": workloads.REAL,
    "speed": workloads.SPEED | workloads.SMALL,
    "constrained": workloads.CONSTRAINED,
}


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        device = open_cuda() if arguments.device == "cuda" else CPU
        arguments.out.mkdir(parents=True, exist_ok=True)
    except (DeviceUnavailableError, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    settings = Settings(arguments.quick, device, arguments.workloads)
    report = Report(environment.describe(settings))
    print(report.heading())
    try:
        for name in arguments.only or _sections_for(settings):
            _run_section(name, settings, report, arguments.out)
    finally:  # The tables are saved after every row; the plot is slow, so it is drawn once.
        report.save_plot(arguments.out)
    times = ", ".join(f"{name} {part.seconds:.0f} s" for name, part in report.sections.items())
    print(f"\nTook {times}. Results are in {arguments.out}.", file=sys.stderr)
    rows = (row for section in report.sections.values() for row in section.rows)
    return int(any(row.verdict == "crashed" for row in rows))


def _run_section(name: str, settings: Settings, report: Report, folder: Path) -> None:
    print(table_opening(name), flush=True)
    section = report.sections[name] = Section()
    began = time.perf_counter()
    for row in _rows(name, settings):
        section.rows.append(row)
        section.seconds = time.perf_counter() - began
        print(table_line(row), flush=True)
        report.save(folder)


def _rows(name: str, settings: Settings) -> Iterator[Row]:
    try:
        yield from SECTIONS[name](settings)
    except Exception as error:  # One broken section must not cost the results of the others.
        traceback.print_exc()
        yield Row(name, "", verdict="crashed", detail=f"{type(error).__name__}: {error}")


def _sections_for(settings: Settings) -> list[str]:
    if not settings.workloads:
        return list(SECTIONS)
    return [name for name, own in WORKLOADS_OF.items() if own.keys() & set(settings.workloads)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check the harness")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    for option, metavar, choices, purpose in (
        ("--only", "SECTION,...", SECTIONS, "run only these sections"),
        ("--workloads", "NAME,...", workloads.ALL, "run only these workloads"),
    ):
        text = f"{purpose}: {', '.join(choices)}"
        parser.add_argument(option, metavar=metavar, type=_names(choices), default=(), help=text)
    default = Path(__file__).parent / "results"
    parser.add_argument("--out", metavar="DIR", type=Path, default=default, help="results folder")
    return parser


def _names(choices: Collection[str]) -> Callable[[str], tuple[str, ...]]:
    def parse(text: str) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(name.strip() for name in text.split(",")))
        if unknown := [name for name in names if name not in choices]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(choices)}")
        return names

    return parse


if __name__ == "__main__":
    sys.exit(main())
