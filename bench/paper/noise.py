"""The residual of noisy tensors, by iteration and by rank, for both distributions of factors."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from bench.paper.methods import DEFAULT, METHODS, STYLES, add_legend, decompose
from bench.paper.samples import POSITIVE, SIGNED, Array, Sample, noise_norm, norms
from bench.paper.study import Outcome, Study, Table

# A rise in ‖E‖ of less than this share may be rounding.
_RISE = 1e-9


class Course(NamedTuple):
    """One method on one sample."""

    means: Array
    """The mean ‖E‖ after each iteration."""
    mean: float
    median: float
    """Like `mean`, of ‖E‖ at the end."""
    rose: float
    """The share of members whose ‖E‖ ever rose."""


Courses = dict[Sample, dict[str, Course]]


def by_iteration(study: Study) -> Outcome:
    members, iterations = study.sized((300, 100), quick=(5, 10))
    snrs = study.sized([40, 30, 20], quick=[40])
    samples = [Sample(members, 5, 3, low, snr) for low in (SIGNED, POSITIVE) for snr in snrs]
    courses = _courses(study, samples, iterations)

    def draw(axes: Axes, sample: Sample) -> None:
        for method, course in courses[sample].items():
            style: dict[str, Any] = STYLES[method] | {"marker": ""}
            axes.plot(np.arange(1, iterations + 1), course.means, label=method, **style)
        axes.set(xlabel="iteration", xlim=(0, iterations))

    what = f"{members} tensors, 5×5×5 of rank 3, after {iterations} iterations"
    rises = _table("Share of runs in which ‖E‖ ever rose:", courses, lambda c: f"{c.rose:.1%}")
    tables = [_table(f"Mean (median) ‖E‖ of {what}:", courses, _mean_and_median), rises]
    return Outcome(tables, _data(courses), _panels(samples, draw))


def by_rank(study: Study) -> Outcome:
    members, iterations = study.sized((100, 100), quick=(5, 10))
    snrs, ranks = study.sized(([40, 30], [3, 4, 5, 6, 7]), quick=([40], [3, 4]))
    grid = itertools.product((SIGNED, POSITIVE), snrs, ranks)
    samples = [Sample(members, 8, rank, low, snr) for low, snr, rank in grid]
    courses = _courses(study, samples, iterations)

    def draw(axes: Axes, sample: Sample) -> None:
        for method in METHODS:
            means = [courses[sample._replace(rank=rank)][method].mean for rank in ranks]
            axes.plot(ranks, means, label=method, **STYLES[method])
        axes.set(xlabel="rank", xticks=ranks)

    caption = f"Mean (median) ‖E‖ of {members} tensors, 8×8×8, after {iterations} iterations:"
    figure = _panels(samples[:: len(ranks)], draw)
    return Outcome([_table(caption, courses, _mean_and_median)], _data(courses), figure)


def _courses(study: Study, samples: Sequence[Sample], iterations: int) -> Courses:
    found = study.each(partial(_course, iterations), list(itertools.product(samples, METHODS)))
    return {sample: {method: found[sample, method] for method in METHODS} for sample in samples}


def _course(iterations: int, case: tuple[Sample, str]) -> Course:
    sample, method = case
    stack = sample.draw()
    result = decompose(method, stack, sample.rank, tol=0, max_iter=iterations)
    errors = result.history * norms(stack)
    # The paper's DCPD ends on its last sweep, where `dcpd` returns the best one.
    end = result.rel_error * norms(stack) if method == DEFAULT else errors[-1]
    rose = (errors[1:] > (1 + _RISE) * errors[:-1]).any(axis=0)
    means = np.pad(errors.mean(axis=1), (0, iterations), "edge")[:iterations]
    return Course(means, float(end.mean()), float(np.median(end)), float(rose.mean()))


def _mean_and_median(course: Course) -> str:
    return f"{course.mean:.4f} ({course.median:.4f})"


def _table(caption: str, courses: Courses, cell: Callable[[Course], str]) -> Table:
    rows = [
        [sample.interval, f"{sample.snr} dB", str(sample.rank), *map(cell, by_method.values())]
        for sample, by_method in courses.items()
    ]
    return Table(caption, ["Factors", "SNR", "Rank", *METHODS], rows)


def _data(courses: Courses) -> list[dict[str, Any]]:
    return [
        {**sample._asdict(), "method": method, **course._asdict()}
        for sample, by_method in courses.items()
        for method, course in by_method.items()
    ]


def _panels(samples: Sequence[Sample], draw: Callable[[Axes, Sample], None]) -> Figure:
    """A row for each distribution of factors, and a column for each SNR."""
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    grid = figure.subplots(2, len(samples) // 2, sharex=True, squeeze=False)
    for axes, sample in zip(grid.flat, samples, strict=True):
        assert sample.snr is not None
        draw(axes, sample)
        axes.axhline(noise_norm(sample.snr), color="grey", linestyle=":", label="‖noise‖")
        axes.set_yscale("log")
        axes.set_title(f"{sample.snr} dB, factors in {sample.interval}", fontsize="medium")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    for axes in grid[0]:
        axes.set_xlabel("")
    figure.supylabel("mean ‖E‖", fontsize="medium")
    add_legend(figure)
    return figure
