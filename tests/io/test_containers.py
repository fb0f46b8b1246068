"""HDF5, NetCDF and Zarr."""

import json
import warnings

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from gpucpd.io import describe, load

NETCDF = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
DAYS = np.arange("2024-02-27", "2024-03-02", dtype="datetime64[D]")


@pytest.fixture
def dataset(cube):
    cube[1, 2, 3] = np.nan
    coords = {
        "time": DAYS.astype("datetime64[ns]"),
        "site": ["Zürich", "b", "c"],
        "nm": ("band", np.linspace(200, 300, 5)),
        "area": (("time", "site", "band"), np.ones(cube.shape)),
    }
    return xr.Dataset({"signal": (("time", "site", "band"), cube)}, coords)


def save(dataset, path, kind, **encoding):
    with warnings.catch_warnings(action="ignore"):
        if kind in NETCDF:
            dataset.to_netcdf(path, format=kind, engine="netcdf4", encoding={"signal": encoding})
        else:
            dataset.to_zarr(path, zarr_format=kind, encoding={"signal": encoding})


@pytest.mark.parametrize("kind", [*NETCDF, 2, 3])
def test_xarray_files_keep_values_and_labels(dataset, path, kind):
    save(dataset, path, kind, _FillValue=-999.0)
    tensor = load(path)
    assert type(tensor.data) is np.ndarray
    assert_array_equal(tensor.data, dataset.signal.values, strict=True)
    assert tensor.labels.dims == ("time", "site", "band")
    for found, expected in zip(tensor.labels.coords, (DAYS, dataset.site, dataset.nm), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", [*NETCDF, 2, 3])
def test_packed_values_are_decoded_in_blocks(dataset, path, kind, everything_is_large):
    save(dataset, path, kind, dtype="int16", scale_factor=1e-3, add_offset=2.0, _FillValue=-9999)
    tensor = load(path)
    assert not isinstance(tensor.data, np.ndarray)
    assert_allclose(tensor.data[1:3, :, 2:], dataset.signal[1:3, :, 2:], atol=1e-3)
    assert_allclose(np.asarray(tensor), dataset.signal, atol=1e-3)


@pytest.mark.parametrize("kind", NETCDF)
def test_truncated_netcdf(path, kind):
    save(xr.Dataset({"signal": (("a", "b", "c"), np.ones((10, 10, 10)))}), path, kind)
    assert describe(path).format == ("NetCDF-4" if kind == "NETCDF4" else "NetCDF-3")
    whole = path.read_bytes()
    for length in (30, len(whole) // 2, len(whole) - 16):
        cut = path.with_name(str(length))
        cut.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(cut)


def test_hdf5_groups_and_scales(path, cube):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("run/x", data=1j * cube)
        file["nm"], file["names"], file["scalar"] = np.arange(5), ["a", "b", "é"], 1
        for mode, name in ((1, "names"), (2, "nm")):
            file[name].make_scale()
            data.dims[mode].attach_scale(file[name])
        data.dims[0].label = "sample"
    tensor = load(path, variable="x")
    assert_array_equal(tensor, 1j * cube)
    assert (tensor.name, tensor.labels.dims) == ("run/x", ("sample", "names", "nm"))
    assert tensor.labels.coords[1].tolist() == ["a", "b", "é"]
    h5py.File(path, "w").close()  # Fails while the file is still open for reading.


def test_a_large_file_closes_with_its_tensor(path, cube, everything_is_large):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=cube, chunks=(2, 3, 5))
    tensor = load(path)
    assert tensor.data.chunks == (2, 3, 5)
    del tensor
    h5py.File(path, "w").close()


def test_a_large_array_is_not_made_dense_beyond_memory(
    path, cube, everything_is_large, monkeypatch
):
    zarr.save_array(path, cube)
    tensor = load(path)
    monkeypatch.setattr("gpucpd.io.disk.usable_memory", lambda: 400)
    assert_array_equal(tensor.data[:2], cube[:2])
    with pytest.raises(ValueError, match="memory"):
        np.asarray(tensor)


def test_hdf5_never_reads_other_files(tmp_path, path, cube):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = cube
    cube.tofile(tmp_path / "raw")
    layout = h5py.VirtualLayout(cube.shape, float)
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "x", cube.shape)
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        file["soft"] = h5py.SoftLink("/link")
        file.create_dataset("raw", cube.shape, float, external=[(tmp_path / "raw", 0, cube.nbytes)])
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(ValueError, match=r"no numeric array.*not followed"):
        load(path)


def test_containers_that_declare_petabytes(tmp_path):
    shape = {"shape": (10**5,) * 3, "chunks": (10,) * 3, "dtype": "f8"}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", **shape)
    zarr.create_array(tmp_path / "a.zarr", **shape)
    zarr.create_array(tmp_path / "b.zarr", shape=(2, 2, 2), chunks=(10**5,) * 3, dtype="f8")
    for each in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"PB.*limit"):
            load(each)


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr_keeps_its_zeros(path, version):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("a/b", shape=(2, 3, 4), dtype="f4", fill_value=0)[0] = 1
    tensor = load(path)
    assert (tensor.name, tensor.dtype, tensor.data.sum()) == ("a/b", np.float32, 12)


@pytest.mark.parametrize(
    ("version", "change"),
    [
        (2, {"compressor": {"id": "pickle"}}),
        (2, {"filters": [{"id": "vlen-utf8"}, {"id": "pickle"}]}),
        (3, {"codecs": [{"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}]}),
        (3, {"codecs": [{"name": "sharding_indexed", "configuration": {"codecs": ["pickle"]}}]}),
    ],
)
def test_zarr_never_unpickles(path, cube, version, change):
    zarr.save_array(path, cube, zarr_format=version)
    document = path / (".zarray" if version == 2 else "zarr.json")
    document.write_text(json.dumps(json.loads(document.read_text()) | change))
    with pytest.raises(ValueError, match="'pickle' is never run"):
        load(path)
