"""Redo the experiments of da Silva, Comon and de Almeida (arXiv:1508.05273) with gpucpd.

Each experiment writes NAME.md, NAME.json and, if it has a plot, paper-NAME.png. All are seeded,
and only "cost" depends on timing. The exit code never depends on a measured figure.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from bench import environment
from bench.paper import cone, cost, noise, rank1, success
from bench.paper.study import Outcome, Study, open_study
from bench.settings import Settings

EXPERIMENTS: dict[str, Callable[[Study], Outcome]] = {
    "gap": rank1.gap,
    "mse": rank1.mse,
    "success": success.run,
    "iterations": noise.by_iteration,
    "ranks": noise.by_rank,
    "cone": cone.run,
    "cost": cost.run,
}


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the results folder: {error}")
    with open_study(arguments.quick) as study:
        for name in arguments.only:
            _run(name, study, arguments.out)
    print(f"Results are in {arguments.out}.", file=sys.stderr)
    return 0


def _run(name: str, study: Study, folder: Path) -> None:
    setting, began = environment.describe(Settings(study.quick)), time.perf_counter()
    tables, data, figure = EXPERIMENTS[name](study)
    seconds = time.perf_counter() - began

    caveat = ["Quick form: the samples and sizes are toys."] * study.quick
    text = "\n\n".join([f"## {name}", *caveat, *(table.markdown() for table in tables)]) + "\n"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    record = {"environment": setting, "seconds": seconds, "data": data}
    (folder / f"{name}.json").write_text(json.dumps(record, default=lambda array: array.tolist()))
    if figure:
        _save_plot(figure, folder / f"paper-{name}.png")
    print(text, flush=True)
    print(f"{name} took {seconds:.0f} s.", file=sys.stderr)


def _save_plot(figure: Figure, path: Path) -> None:
    """With a palette, which makes it a quarter of the size and so fit to keep in the docs."""
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check the harness")
    parser.add_argument(
        "--only",
        metavar="NAME,...",
        type=_experiment_names,
        default=list(EXPERIMENTS),
        help=f"run only these experiments: {', '.join(EXPERIMENTS)}",
    )
    default = Path(__file__).parents[1] / "results" / "paper"
    parser.add_argument("--out", metavar="DIR", type=Path, default=default, help="results folder")
    return parser


def _experiment_names(text: str) -> list[str]:
    names = list(dict.fromkeys(map(str.strip, text.split(","))))
    for name in names:
        if name not in EXPERIMENTS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(EXPERIMENTS)}")
    return names


if __name__ == "__main__":
    sys.exit(main())
