"""Fill values, valid ranges and packing give what netCDF4 and xarray give."""

import sys

import h5py
import netCDF4
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from gpucpd.io import load

RAW = np.arange(24).reshape(2, 3, 4)
# The stored type, its attributes, and how many of the written cells are missing.
CASES = {
    "default fill": ("i2", {}, 0),
    "default fill of floats": ("f4", {}, 0),
    "packed": ("i2", {"scale_factor": 0.1, "add_offset": 5.0}, 0),
    "markers": ("i4", {"missing_value": np.array([1, 2], "i4")}, 2),
    "range": ("f4", {"valid_range": np.array([2, 20], "f4")}, 5),
    "unsigned": ("i2", {"_Unsigned": "true", "valid_range": np.array([2, 30], "i2")}, 2),
    "packed bound": ("i2", {"valid_max": np.int16(20), "scale_factor": np.float32(0.5)}, 3),
}


def save(path, kind, stored, attributes, raw=RAW):
    """A variable whose third page is never written."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip("abc", (3, 3, 4), strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", stored, tuple("abc"))
        variable[:2] = raw
        variable.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "bare"])
@pytest.mark.parametrize("case", CASES)
def test_values_equal_those_of_netcdf4(path, monkeypatch, kind, case):
    stored, attributes, missing = CASES[case]
    expected = save(path, kind.replace("bare", "NETCDF3_CLASSIC"), stored, attributes)
    if kind == "bare":
        monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert np.isnan(expected).sum() == 12 + missing
    assert_array_equal(load(path), expected)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("flag", ["true", "True"])
def test_unsigned_bytes(path, kind, flag):
    save(path, kind, "i1", {"_Unsigned": flag}, raw=-1 - RAW)
    assert_array_equal(load(path).data[:2], 255 - RAW)


def test_unsigned_bytes_without_netcdf4(path, monkeypatch):
    save(path, "NETCDF3_CLASSIC", "i1", {"_Unsigned": "true"}, raw=-1 - RAW)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert_array_equal(load(path).data[:2], 255 - RAW)


def test_short_records_in_a_group(path, everything_is_large):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip("tbc", (None, 3, 4), strict=True):
            file.createDimension(name, size)
        file.createVariable("t", "i4", "t")[:] = [10, 20, 30]
        file.createGroup("run").createVariable("v", "f8", tuple("tbc"))[:2] = RAW
    tensor = load(path)
    assert_array_equal(tensor, [*RAW, np.full((3, 4), np.nan)])
    assert np.isnan(tensor.data[2:, 1:]).all()
    assert_array_equal(tensor.labels.coords[0], np.array([10, 20, 30], np.int64), strict=True)


def test_hdf5_attributes(path):
    attributes = {"_FillValue": np.int16(3), "valid_max": np.int16(20), "scale_factor": 0.1}
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=RAW.astype("i2")).attrs.update(attributes)
    assert_allclose(load(path), np.where((RAW == 3) | (RAW > 20), np.nan, RAW / 10), rtol=1e-15)


@pytest.mark.parametrize(("fill", "missing"), [("NaN", 0), ("3.0", 1)])
def test_a_zarr_fill_value_in_words(path, fill, missing):
    zarr.create_array(path, data=RAW * 1.0, attributes={"_FillValue": fill})
    assert np.isnan(load(path).data).sum() == missing
