import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io import describe, load


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def npy_header(shape):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


@pytest.mark.parametrize("order", "CF")
def test_npy_is_mapped_read_only(tmp_path, cube, order):
    np.save(tmp_path / "a.npy", np.asarray(cube, order=order))
    data = load(tmp_path / "a.npy").data
    assert isinstance(data, np.memmap)
    assert not data.flags.writeable
    assert_array_equal(data, cube)


def test_foreign_byte_order_becomes_native(tmp_path, cube):
    np.save(tmp_path / "a.npy", cube.astype(cube.dtype.newbyteorder()))
    assert_array_equal(load(tmp_path / "a.npy").data, cube, strict=True)


def test_the_evident_tensor_is_chosen_with_its_axes(path, cube):
    save_npz(path, x=cube, table=cube[0], y=[1, 2, 3, 4], sites=["a", "b", "c"], nm=np.arange(5))
    tensor = load(path)
    assert (tensor.name, tensor.labels.dims) == ("x", ("mode0", "sites", "nm"))
    assert_array_equal(load(path, variable="table"), cube[0])


def test_an_axis_that_fits_two_modes_is_left_out(path):
    save_npz(path, x=np.ones((4, 4, 2)), time=np.arange(4))
    assert load(path).labels.coords == (None, None, None)


def test_several_tensors_are_listed(path, cube):
    save_npz(path, a=cube, b=cube[:2])
    with pytest.raises(ValueError, match=r"a \(4×3×5\), b \(2×3×5\).*variable=.*--variable"):
        load(path)
    with pytest.raises(ValueError, match=r"no tensor named 'c'.*a \(4×3×5\)"):
        load(path, variable="c")
    description = describe(path)
    assert (description.format, description.default) == ("NumPy .npz", None)
    assert [each.shape for each in description.tensors] == [(4, 3, 5), (2, 3, 5)]


def test_pickles_are_refused(tmp_path, path):
    objects = np.full((2, 2, 2), None)
    np.save(tmp_path / "a.npy", objects)
    save_npz(path, x=objects)
    for each in (tmp_path / "a.npy", path):
        with pytest.raises(ValueError, match="pickled"):
            load(each)


@pytest.mark.parametrize(
    ("shape", "cause"), [((10**5,) * 3, "truncated.*PB"), ((1,) * 60, "60 modes")]
)
def test_absurd_headers(path, shape, cause):
    path.write_bytes(npy_header(shape) + bytes(8))
    with pytest.raises(ValueError, match=cause):
        load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", npy_header(shape) + bytes(8))
    with pytest.raises(ValueError, match=cause):
        load(path)


def test_an_archive_obeys_the_dense_limit(path, cube, monkeypatch):
    save_npz(path, x=cube)
    monkeypatch.setenv("GPUCPD_DENSE_LIMIT", "400")
    with pytest.raises(ValueError, match=r"480 bytes.*limit of 400 bytes"):
        load(path)


def test_system_faults_stay_os_errors(tmp_path):
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")
    with pytest.raises(IsADirectoryError):
        load(tmp_path)


def test_a_small_table_imports_nothing_heavy(path):
    path.write_text("a,b,value\nx,p,1\nx,q,2\ny,p,3\ny,q,4\n")
    script = (
        "import sys; from gpucpd.io import load; load(sys.argv[1]); "
        "print({'h5py', 'matplotlib', 'netCDF4', 'pandas', 'scipy', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "set()\n"


def test_a_missing_extra_is_named(path, monkeypatch):
    path.write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"gpucpd\[hdf5\]"):
        load(path)
