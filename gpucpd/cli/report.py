"""`gpucpd fit --report`: a model's checks, as one page."""

import platform
import tempfile
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from gpucpd import __version__
from gpucpd.backend import inventory
from gpucpd.backend.extras import require
from gpucpd.cli import console, page
from gpucpd.cli.findings import Check, Subject, components, halves, outliers
from gpucpd.cli.folder import input_files
from gpucpd.model.atomic import replacing
from gpucpd.model.labels import as_text

_NOT_OPTIONS = {"command", "json", "quiet", "overwrite", "out", "report"}
_CHECKS = {
    "Components": components,
    "Residuals and outliers": outliers,
    "Split-half analysis": halves,
}


def check_destination(options: Namespace) -> None:
    """Before the fit, so that none is made in vain."""
    require("matplotlib.figure", extra="plot", purpose="--report")
    path = options.report
    taken = [*input_files(options), *filter(None, [options.checkpoint])]
    if path.is_dir() or any(path.resolve() == each.resolve() for each in taken):
        raise ValueError(
            f"the report would replace {path}, a folder or an input; name another file"
        )
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the report is a web page, so its name must end in .html, unlike {path}")
    if path.exists() and not options.overwrite:
        raise ValueError(f"{path} exists; pass --overwrite, or choose another --report")
    if not (options.out and path.parent.resolve() == options.out.resolve()):
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise OSError(f"cannot write the report to {path.parent}: {error.strerror}") from error


def write(
    options: Namespace, subject: Subject, facts: dict[str, object], warned: list[str]
) -> None:
    checks = {name: _tried(name, make, subject) for name, make in _CHECKS.items()}
    findings = [(False, f"Warning: {message}.") for message in warned]
    findings = findings or [(True, "The fit gave no warning.")]
    findings += [finding for check in checks.values() for finding in check.findings]
    labels, sizes = subject.tensor.labels, subject.tensor.shape
    modes = zip(labels.dims, sizes, map(_span, labels.coords), strict=True)
    versions = {"gpucpd": __version__, "Python": platform.python_version(), **inventory.versions()}
    sections = {
        "Findings": [page.verdict(*finding) for finding in findings],
        "Data and fit": [
            page.fields(facts),
            page.table(["mode", "slices", "labels"], modes),
            *(page.paragraph(f"Note: {note}.") for note in subject.tensor.notes),
        ],
        **{name: check.parts for name, check in checks.items()},
        "Options and versions": [
            page.fields(_options(options)),
            page.paragraph(", ".join(f"{name} {v}" for name, v in versions.items() if v)),
        ],
    }
    title = f"CP model of {options.file.name}, rank {subject.result.rank}"
    with replacing(options.report) as file:
        file.write(page.page(title, sections).encode("utf-8", "replace"))
    if not options.quiet:
        console.note(f"note: the report is in {options.report}")


def _tried(name: str, check: Callable[[Subject], Check], subject: Subject) -> Check:
    """A check that cannot be made is a finding, and no reason to lose the others."""
    try:
        with console.noted_warnings(aloud=False):
            return check(subject)
    except (ValueError, MemoryError) as error:
        text = f"{name} left out: {console.explained(error)}."
        return Check([(False, text)], [page.paragraph(text)])


def _span(coords: Any) -> str:
    return "" if coords is None else f"{as_text(coords[0])} to {as_text(coords[-1])}"


def _options(options: Namespace) -> dict[str, object]:
    shown = {}
    for name, value in vars(options).items():
        if isinstance(value, list):
            value = " ".join(map(str, value)) or "all"
        if value is not None and name not in _NOT_OPTIONS:
            # Of a path only its name, since the page may be passed on.
            shown[name.replace("_", "-")] = getattr(value, "name", value)
    return shown
