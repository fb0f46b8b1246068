"""`fit --report`, read as text and in a browser."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import low_rank, normal

NAMES = ["<script>document.title='run'</script>", "<img src=x>", "a & b", "$x^$", *"efghijkl"]


@pytest.fixture
def report(run):
    cells = low_rank((12, 30, 9), 2, noise=0.05, uniform=True)
    cells[1] += 0.1 * normal((30, 9))
    np.savez("t.npz", signal=cells, sample=NAMES, nm=400 + 5 * np.arange(30))
    assert run("fit t.npz --rank 2 --nonneg --report report.html").code == 0
    return Path("report.html").resolve()


@pytest.fixture
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


def test_in_a_browser_it_is_whole_and_asks_for_nothing(report, browser):
    page, requests, complaints = browser.new_page(viewport={"width": 900, "height": 700}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(report.as_uri())
    assert (requests, complaints) == ([report.as_uri()], [])
    assert page.title() == "CP model of t.npz, rank 2"
    assert page.locator("script, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 900
    assert [svg.bounding_box()["height"] > 150 for svg in page.locator("svg").all()] == [True] * 2
    assert {"<img src=x>", "a & b", "$x^$", "nm"} <= set(
        page.locator("svg text").all_text_contents()
    )
    assert "<img src=x>" in page.locator("td").all_inner_texts()  # the outlier
    text = page.inner_text("body")
    for part in (
        "12×30×9",
        "Outliers in sample: 1 of 12",
        "give the same components",
        "gpucpd 0.",
        "nonneg\tall",
    ):
        assert part in text


def test_it_names_no_address(report):
    assert "http" not in report.read_text().replace("http-equiv", "")


def test_warnings_and_what_could_not_be_checked_are_findings(run):
    cells = np.zeros((2, 2, 2))
    cells[0, 0, 1] = cells[0, 1, 0] = cells[1, 0, 0] = 1
    np.save("w.npy", cells)
    outcome = run("fit w.npy --rank 2 --report w.html")
    assert (outcome.code, outcome.err.count("degenerate")) == (0, 1)
    text = Path("w.html").read_text()
    for part in (
        "Warning: the fit is degenerate",
        "try a lower rank",
        "too few to split",
        "no error bars",
    ):
        assert part in text


def test_another_loss_gets_the_jackknife(run, tensor):
    run("fit t.npz --rank 2 --loss robust --mode time --out all --report all/r.html")
    assert "jackknife over time" in Path("all/r.html").read_text()


def test_nothing_is_replaced_unasked(run, report):
    before = report.read_bytes()
    assert run("fit t.npz --rank 1 --report report.html --quiet").failed_with("pass --overwrite")
    assert run("fit t.npz --rank 1 --report t.npz --overwrite --quiet").failed_with("an input")
    assert run("fit t.npz --rank 1 --report no/r.html --quiet").failed_with(
        "cannot write the report"
    )
    assert report.read_bytes() == before
    assert run("fit t.npz --rank 1 --report report.html --overwrite").code == 0
    assert "rank 1" in report.read_text()


def test_without_matplotlib_it_says_so_before_fitting(run, tensor, without_plots):
    assert run("fit t.npy --rank 2 --report r.html").failed_with("plot")
