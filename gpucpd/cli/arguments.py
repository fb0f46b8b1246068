"""Every command and option. Values are checked by the library, which names the cause."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from gpucpd import __version__
from gpucpd.analysis.scan import MOST_RANKS
from gpucpd.cli.console import UsageError
from gpucpd.cli.constraint_option import FORMS, parse
from gpucpd.objective.losses import LOSSES

_RANK_SPAN = re.compile(r"\s*(\d{1,12})\s*(?:-\s*(\d{1,12})\s*)?")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments: [^-]", message):
            message += "; put a pattern of files in quotes"
        raise UsageError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="gpucpd", description="CP (PARAFAC) decomposition of a tensor in a file.")
    top.add_argument("--version", action="version", version=f"gpucpd {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    fit = command("fit", "fit a model of a given rank")
    fit.add_argument("--rank", type=int, required=True, metavar="R", help="number of components")
    _add_file(fit)
    _add_problem(fit)
    _add_solver(fit)
    _add_machine(fit)
    _add_output(fit, "the model, a CSV for each mode, a MATLAB file and plots")
    add = fit.add_argument_group("report").add_argument
    add("--report", type=_path, metavar="FILE.html", help="check the model, and write one page")
    _add_sample_mode(add)

    project = command("project", "score the samples in a file against a saved model")
    project.add_argument("model", type=_path, metavar="MODEL", help="such as results/model.npz")
    _add_file(project)
    _add_sample_mode(project.add_argument)
    _add_objective(project, "the model's")
    _add_machine(project)
    _add_output(project, "the model with the new scores, its CSVs and the residuals")

    scan = command("scan", "fit several ranks, and suggest one")
    scan.add_argument("--ranks", type=_ranks, required=True, help="such as 1-6 or 2,4,8-10")
    _add_file(scan)
    _add_problem(scan)
    scan.add_argument("--n-starts", type=int, metavar="N", help="independent fits at each rank")
    scan.add_argument(
        "--holdout",
        type=float,
        nargs="?",
        const=0.1,
        metavar="SHARE",
        help="also predict this share of the cells (default: 0.1)",
    )
    _add_machine(scan)
    _add_output(scan, "the table and its plot")

    info = command("info", "describe the tensors in a file")
    _add_file(info)
    info.add_argument("--json", action="store_true", help="print one JSON object")

    command("demo", "decompose a hyperspectral image, and save a picture of its components")
    doctor = command("doctor", "check every algorithm on every device of this machine")
    doctor.add_argument("--json", action="store_true", help="print one JSON object")
    return top


def _add_file(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=_path, metavar="FILE", help="a file, a folder, or a pattern in quotes")
    add("--variable", metavar="NAME", help="which tensor, or which column holds a table's values")
    add("--modes", nargs="+", metavar="COLUMN", help="the columns of a table that are its modes")
    add(
        "--unlisted",
        choices=["zero", "missing"],
        help="the cells that FILE leaves out (default: zero, but missing in a table)",
    )


def _add_sample_mode(add: Callable[..., Any]) -> None:
    add("--mode", default="0", help="the mode of the samples, by number or name (default: 0)")


def _add_problem(command: argparse.ArgumentParser) -> None:
    _add_objective(command)
    command.add_argument("--seed", type=int, default=0, help="of the random starts (default: 0)")


def _add_objective(command: argparse.ArgumentParser, default: str = "") -> None:
    add = command.add_argument
    add("--mask", type=_path, metavar="FILE", help="a tensor of 1 (observed) and 0 (missing)")
    add("--nonneg", nargs="*", metavar="MODE", help="keep all modes non-negative, or these")
    add("--ridge", type=_ridge, help=f"auto, validate, or a number (default: {default or 'auto'})")
    add("--loss", choices=list(LOSSES), help=f"default: {default or 'squared'}")
    add("--cell-weights", type=_path, metavar="FILE", help="multiply each cell's loss")
    add(
        "--constraint",
        type=parse,
        action="append",
        metavar="KIND:MODE",
        help=f"{FORMS}; repeatable",
    )


def _add_solver(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("solver").add_argument
    add("--method", choices=["cpd", "dcpd", "als", "cg"], default="cpd", help="default: cpd")
    add("--rank1", choices=["seroap", "thosvd", "ce", "als"], help="for dcpd (default: seroap)")
    add("--init", metavar="FILE", help="a saved model to start from, or 'random'")
    add("--fixed-modes", nargs="+", metavar="MODE", help="modes to keep as they are in --init")
    add("--n-starts", type=int, metavar="N", help="starts in the first round")
    add("--tol", type=float, help="relative change of the error at which to stop")
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--checkpoint", type=_path, metavar="FILE", help="save there during the fit, and resume")


def _add_machine(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("machine").add_argument
    add("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    add("--memory-limit", metavar="SIZE", help="working memory, such as 512MB")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster whose workers can read FILE")


def _add_output(command: argparse.ArgumentParser, contents: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("--out", type=_path, metavar="DIR", help=f"write {contents} there")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--json", action="store_true", help="print one JSON object")
    add("--quiet", action="store_true", help="no progress bar and no notes")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def _ridge(text: str) -> float | str:
    """A word is left for the library to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for part in text.split(","):
        match = _RANK_SPAN.fullmatch(part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span.start < 1:
            raise argparse.ArgumentTypeError(f"expected ranks such as 1-6 or 2,4,8, not {text!r}")
        if len(ranks) + len(span) > MOST_RANKS:
            raise argparse.ArgumentTypeError(f"a scan takes at most {MOST_RANKS} ranks")
        ranks += span
    return ranks
