"""R, NIfTI, TIFF, safetensors and MATLAB v4, and the formats that are refused by name."""

import gzip
import pickle
import zipfile

import ml_dtypes
import nibabel
import numpy as np
import pandas as pd
import pytest
import rdata
import safetensors.numpy
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from gpucpd.io import load

WHOLE = np.arange(5 * 6 * 7, dtype=np.int16).reshape(5, 6, 7)


def r_text(*words):
    """An .rds file in R's ASCII form, which has a word on each line."""
    return "\n".join(map(str, ["A", 2, 263168, 131840, *words, ""]))


def r_strings(*texts, flags=16):
    return [flags, len(texts), *(word for text in texts for word in (262153, len(text), text))]


def r_attribute(name, *value):
    return [1026, 1, 262153, len(name), name, *value]


def r_array(values, dimnames, kind=526):
    dim = r_attribute("dim", 13, values.ndim, *values.shape)
    cells = ["NA" if np.isnan(each) else int(each) for each in values.ravel("F")]
    return r_text(kind, values.size, *cells, *dim, *r_attribute("dimnames", *dimnames), 254)


@pytest.mark.parametrize("kind", [525, 526], ids=["integer", "double"])
@pytest.mark.parametrize("names", [(), ("site", "day", "nm"), ("", "", "")])
def test_r_arrays_keep_their_dimnames(read, kind, names):
    values = np.arange(12.0).reshape(2, 3, 2)
    values[1, 0, 1] = np.nan
    dimnames = [19 + 512 * bool(names), 3, *r_strings("b", "a"), 254, *r_strings("240", "250")]
    if names:
        dimnames += [*r_attribute("names", *r_strings(*names)), 254]
    tensor = read(r_array(values, dimnames, kind))
    assert_array_equal(tensor, values)
    assert tensor.labels.dims == (names if any(names) else ("mode0", "mode1", "mode2"))
    sites, days, wavelengths = tensor.labels.coords
    assert (sites.tolist(), days, wavelengths.tolist()) == (["b", "a"], None, [240, 250])


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2", "xz"])
def test_an_r_workspace(path, cube, compression):
    table = pd.DataFrame({"a": [1, 1, 2, 2], "b": [5, 6, 5, 6], "v": [0.5, 1.5, 2.5, 3.5]})
    rdata.write_rda(path, {"study": {"x": cube}, "table": table}, compression=compression)
    assert load(path).name == "study$x"
    assert_array_equal(load(path, variable="x"), cube)
    assert load(path, modes=["b", "a"]).data.tolist() == [[0.5, 2.5], [1.5, 3.5]]


def save_nifti(path, kind=nibabel.Nifti1Image, pack=bytes):
    image = kind(WHOLE, np.eye(4))
    image.header.set_slope_inter(0.5, 10)
    path.write_bytes(pack(image.to_bytes()))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_nifti_is_scaled(path, kind, pack):
    save_nifti(path, kind, pack)
    assert_array_equal(load(path).data, WHOLE * 0.5 + 10, strict=True)


@pytest.mark.parametrize("metadata", [{}, None])
def test_tiff_pages_written_together_or_one_by_one(path, metadata):
    tifffile.imwrite(path, WHOLE, metadata=metadata)
    assert_array_equal(load(path).data, WHOLE, strict=True)
    with tifffile.TiffWriter(path) as file:
        for page in WHOLE:
            file.write(page, metadata=metadata, compression="zlib")
    assert_array_equal(load(path), WHOLE)
    assert load(path).labels.dims == ("page", "y", "x")


def test_safetensors(path, cube):
    safetensors.numpy.save_file({"a": cube, "b": WHOLE.astype(ml_dtypes.bfloat16)}, path)
    assert_array_equal(load(path, variable="a"), cube)
    assert_array_equal(load(path, variable="b").data, WHOLE.astype("f4"), strict=True)


def save_mat4(path):
    variables = {"X": WHOLE.reshape(5, -1, order="F") * 1.0, "DimX": np.array(WHOLE.shape) * 1.0}
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, format="4")


def test_matlab_v4(path):
    save_mat4(path)
    assert_array_equal(load(path), WHOLE)


def save_workbook(path):
    with path.open("wb") as file:
        pd.DataFrame(WHOLE[0]).to_excel(file)


SAVERS = {
    "R": lambda path: rdata.write_rds(path, WHOLE * 1.0),
    "NIfTI": save_nifti,
    "TIFF": lambda path: tifffile.imwrite(path, WHOLE),
    "safetensors": lambda path: safetensors.numpy.save_file({"x": WHOLE}, path),
    "MATLAB v4": save_mat4,
    "Parquet": lambda path: pd.DataFrame(WHOLE[0], columns=list("abcdefg")).to_parquet(path),
    "xlsx": save_workbook,
}


@pytest.mark.parametrize("name", SAVERS)
def test_limits_and_truncation(path, monkeypatch, name):
    SAVERS[name](path)
    with monkeypatch.context() as patch:
        patch.setenv("GPUCPD_DENSE_LIMIT", "400")
        with pytest.raises(ValueError, match="over the limit of 400 bytes"):
            load(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(ValueError, match="cannot read"):
        load(path)


@pytest.mark.parametrize(
    ("member", "advice"),
    [("x/data.pkl", "PyTorch.*safetensors"), ("content.xml", "OpenDocument"), ("a", "unpack")],
)
def test_archives_that_are_refused(path, member, advice):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, "")
    with pytest.raises(ValueError, match=advice):
        load(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2), "PyTorch"),
        (gzip.compress(pickle.dumps(WHOLE), mtime=0), "pickle"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls"),
        (b"\x89PNG\r\n\x1a\n", "PNG"),
        (b'{"x": [[1, 2, 3], [4, 5, 6]]}', "JSON"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "Matrix Market"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_known_formats_are_named(read, content, name):
    with pytest.raises(ValueError, match=f"it is .*{name}"):
        read(content)
