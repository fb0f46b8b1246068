"""Files written by other people's programs, from the folder that GPUCPD_TEST_DATA names."""

import os
from pathlib import Path

import numpy as np
import pytest

from gpucpd.io import describe, load

DATA = Path(os.environ.get("GPUCPD_TEST_DATA", ""))
pytestmark = pytest.mark.skipif(
    not os.environ.get("GPUCPD_TEST_DATA"), reason="GPUCPD_TEST_DATA is not set"
)


@pytest.mark.parametrize(
    ("name", "shape", "norm"),
    [
        ("claus.mat", (5, 201, 61), 47991.950132),
        ("dorrit.mat", (23, 432, 18), 40039.1036),
        ("brod.mat", (10, 11, 8), 73.790243),
        ("dataset1res.mat", (28, 20, 311), 101165.4432),
        ("ktensor.tns", (4, 5, 3), 7614.312838),
        ("small4_zeroidx.tns", (2, 2, 3, 3), 97**0.5),
    ],
)
def test_shape_and_norm(name, shape, norm):
    tensor = load(DATA / name)
    assert (tensor.shape, tensor.dtype) == (shape, np.float64)
    assert np.linalg.norm(tensor) == pytest.approx(norm, rel=1e-8)
    assert shape in [each.shape for each in describe(DATA / name).tensors]


@pytest.mark.parametrize(
    "name", ["aminoacids.mat", "aminoacid_data_dense.txt", "aminoacid_data.txt"]
)
def test_amino_acids_agree_across_formats(name):
    np.testing.assert_allclose(load(DATA / name), load(DATA / "claus.mat"), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "shape", "missing", "norm"),
    [
        ("aqualog", (3, 500, 176), 0, 378395.980),
        ("workbooks", (2, 104, 46), 0, 50404068.72),
        ("Fujita2023.rda", (8, 28, 110), 0, 377431.439),
        ("issue672.nc", (3264, 82, 1), 12, 53188.141),
        ("3D_12031.tns", (100, 80, 60), 0, 278.241),
    ],
)
def test_files_as_laboratories_saved_them(real_data, name, shape, missing, norm):
    data = load(real_data / "as-saved" / name).data
    assert (data.shape, np.isnan(data).sum()) == (shape, missing)
    assert np.linalg.norm(np.nan_to_num(data)) == pytest.approx(norm, abs=5e-3)


def test_the_wavelengths_of_an_instrument(real_data):
    _, emission, excitation = load(real_data / "as-saved" / "aqualog").labels.coords
    assert [*emission[[0, -1]], *excitation[[0, -1]]] == [243.173, 824.234, 550, 200]


def test_labels_and_notes():
    assert load(DATA / "claus.mat").labels.dims == ("mode0", "EmAx", "ExAx")
    assert load(DATA / "dataset1res.mat").labels.dims == ("mode0", "ExAx", "EmAx")
    dorrit = load(DATA / "dorrit.mat")
    assert dorrit.labels.dims == ("Sample", "Emission", "Excitation")
    assert [each[0] for each in dorrit.labels.coords] == ["PAM", 250, 230]
    assert "includ" in dorrit.notes[0]


def test_order_of_entries():
    assert load(DATA / "ktensor.tns").data.ravel()[[0, -1]].tolist() == [438, 1768]
    assert np.count_nonzero(load(DATA / "small4_zeroidx.tns")) == 8
    pages = np.moveaxis(load(DATA / "array_v73.mat").data, 2, 0)
    assert pages.tolist() == [[[1, 3], [4, 2]], [[1, 2], [3, 4]]]
