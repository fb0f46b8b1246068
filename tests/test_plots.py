import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucpd.analysis.component_plot import plot_components
from gpucpd.analysis.plots import plot_convergence, plot_scan
from gpucpd.model.labels import Labels
from gpucpd.model.result import CPResult


def model(shape, rank):
    rng = np.random.default_rng(0)
    return np.arange(rank, 0.0, -1), [rng.standard_normal((size, rank)) for size in shape]


def curves(axes):
    return axes.lines[1:]  # The first line marks zero.


@pytest.mark.parametrize(("order", "rank", "panels"), [(2, 1, 2), (5, 3, 5), (3, 16, 9)])
def test_every_component_is_drawn_once(order, rank, panels):
    weights, factors = model((7,) * order, rank)
    figure = plot_components((weights, factors))
    assert len(figure.axes) == panels
    for mode, factor in enumerate(factors):
        drawn = [line.get_ydata() for axes in figure.axes[mode::order] for line in curves(axes)]
        assert_array_equal(drawn, factor.T)


def test_labels_are_drawn_as_they_are_written():
    pair = model((2, 3, 4), 2)
    days = np.arange("2024-01-01", "2024-01-05", dtype="datetime64[D]")
    labels = Labels(("$x^$", "nm", "day"), (np.array([r"$\no$", "b"]), np.array([9, 1, 5]), days))
    figure = plot_components(CPResult(pair, labels=labels))
    figure.draw_without_rendering()  # Fails if the dollar signs are parsed.
    bars, lines, dates = figure.axes
    assert (bars.get_xlabel(), bars.get_xticklabels()[0].get_text()) == ("$x^$", r"$\no$")
    assert_array_equal([bar.get_height() for bar in bars.patches], pair[1][0].T.ravel())
    assert_array_equal(curves(lines)[0].get_data(), [[1, 5, 9], pair[1][1][[1, 2, 0], 0]])
    assert_array_equal(curves(dates)[0].get_xdata(), days)


def test_complex_factors_show_both_parts():
    factor = np.array([[1 + 2j], [3 + 4j]])
    axes = plot_components((np.ones(1), [factor, factor])).axes[0]
    assert [line.get_ydata().tolist() for line in curves(axes)] == [[1, 3], [2, 4]]


@pytest.mark.parametrize("plot", [plot_components, plot_convergence, plot_scan])
@pytest.mark.parametrize("argument", [None, "model.npz", np.ones((3, 4, 5))])
def test_the_wrong_kind_of_argument_is_named(plot, argument):
    with pytest.raises(TypeError, match=r"must be a pair|takes"):
        plot(argument)


def test_a_stack_is_refused():
    with pytest.raises(ValueError, match="stack"):
        plot_components((np.ones((2, 3)), [np.ones((2, 4, 3))] * 3))
    with pytest.raises(ValueError, match="stack"):
        plot_convergence(SimpleNamespace(history=np.ones((2, 3))))


@pytest.mark.parametrize("history", [[], [0.3], [0.0], [0.5, 1e-9, 0], [0.5, 1e-9]])
def test_every_error_is_within_the_axes(history):
    figure = plot_convergence(SimpleNamespace(history=np.array(history)))
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_ylim()
    assert all(low <= error <= high for error in history)
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), history)


def test_scan_keeps_its_scale_beside_a_huge_negative_consistency():
    rows = [
        SimpleNamespace(rank=rank, rel_error=0.5 / rank, core_consistency=percent, agreement=1)
        for rank, percent in [(1, 100), (3, -4e9), (2, 99), (4, np.nan)]
    ]
    figure = plot_scan(SimpleNamespace(rows=rows, suggested_rank=2, reason="$a^$"))
    figure.draw_without_rendering()
    assert figure.get_suptitle() == "Suggested rank 2: $a^$"
    assert_array_equal(figure.axes[1].lines[0].get_ydata(), [100, 99, 0, np.nan])
    assert [text.get_text() for text in figure.axes[1].texts] == ["-4e+09"]


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"gpucpd\[plot\]"):
        plot_components(model((2, 2), 1))
