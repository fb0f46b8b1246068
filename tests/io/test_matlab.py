import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from gpucpd.io import describe, load


def cells(*items):
    return np.fromiter(items, object).reshape(-1, 1)


def save_v73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif scipy.sparse.issparse(value):
            node, kind, data = group.create_group(name), "double", value.data
            if data.dtype.kind == "c":
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            node.update(data=data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            node, kind = put(group, name, np.frombuffer(value.encode("utf-16-le"), "<u2")), "char"
        else:
            stored, kind = np.atleast_2d(value).T, "double"
            if stored.dtype == object:
                targets = group.file.require_group("#refs#")
                references = [put(targets, f"{name}{n}", x).ref for n, x in enumerate(stored.flat)]
                stored, kind = np.array(references, h5py.ref_dtype).reshape(stored.shape), "cell"
            elif stored.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            node = group.create_dataset(name, data=stored)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v5(path, variables, **options):
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, **options)


@pytest.fixture(params=["v5", "v7", "v7.3"])
def saved(request, path):
    def save(**variables):
        if request.param == "v7.3":
            save_v73(path, variables)
        else:
            save_v5(path, variables, do_compression=request.param == "v7")
        return path

    return save


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_values_and_axes(saved, cube, factor):
    tensor = load(saved(X=factor * cube, EmAx=[1, 2, 4, 8, 9], y=[1, 2, 4, 9], readme="text"))
    assert_array_equal(tensor.data, factor * cube, strict=True)
    assert tensor.labels.dims == ("mode0", "mode1", "EmAx")


def test_narrow_integers_become_doubles(saved):
    assert load(saved(X=np.ones((2, 2, 2), np.uint8))).dtype == np.float64


def test_structs_and_cells(saved, cube):
    path = saved(study={"runs": cells(cube, 2 * cube), "name": "x"})
    assert [each.name for each in describe(path).tensors] == ["study.runs{1}", "study.runs{2}"]
    assert_array_equal(load(path, variable="study.runs{2}"), 2 * cube)


def test_folding_needs_sizes_that_agree(saved, cube):
    matrix = cube.reshape(4, 15, order="F")
    folded = load(saved(X=matrix, DimX=np.uint8([4, 3, 5])))
    assert_array_equal(folded, cube)
    assert "folded" in folded.notes[0]
    assert load(saved(X=matrix, DimX=[5, 3, 4])).shape == (4, 15)


def test_dataset(saved, cube):
    dataset = {
        "data": cube,
        "include": cells([1, 3], [1, 2, 3], [2, 5]),
        "label": cells(cells("a", "b", "c", "d"), "-", "-"),
        "axisscale": cells([0], [0], [10, 20, 30, 40, 50]),
        "title": cells("Sample", "Time", "Emission"),
    }
    tensor = load(saved(EEM=dataset))
    assert_array_equal(tensor, cube[[0, 2]][:, :, [1, 4]])
    assert tensor.labels.dims == ("Sample", "Time", "Emission")
    assert tensor.labels.coords[0].tolist() == ["a", "c"]
    assert tensor.labels.coords[2].tolist() == [20, 50]
    with pytest.raises(ValueError, match="outside 1 to 4"):
        load(saved(EEM=dataset | {"include": cells([9], [1], [1])}))


def test_tensor_toolbox_objects(saved, cube):
    assert load(saved(T={"data": cube, "size": cube.shape})).name == "T"
    sparse = {"subs": [[1, 1, 1], [2, 1, 2]], "vals": [[3], [4]], "size": [2, 2, 2]}
    assert load(saved(S=sparse)).data.ravel().tolist() == [3, 0, 0, 0, 0, 4, 0, 0]
    weights, factors = np.arange(5.0), cube[:3]
    model = load(saved(K={"lambda": weights, "u": cells(*factors)}))
    assert_allclose(model, np.einsum("r,ir,jr,kr->ijk", weights, *factors))
    huge = load(saved(S=sparse | {"size": [10**5] * 3})).data
    assert np.transpose(huge.indices).tolist() == [[0, 0, 0], [1, 0, 1]]
    assert (huge.shape, huge.values.tolist()) == ((10**5,) * 3, [3, 4])
    with pytest.raises(ValueError, match=r"row 2 of S\.subs: an index"):
        load(saved(S=sparse | {"size": [2, 2, 1]}))


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_sparse_matrices(saved, factor):
    matrix = scipy.sparse.csc_array(([3.0 * factor, 4], ([0, 499], [7, 2])), shape=(500, 400))
    tensor = load(saved(S=matrix))
    assert len(tensor.data.values) == 2
    assert_array_equal(np.asarray(tensor), matrix.toarray(), strict=True)
    assert load(saved(S=matrix), unlisted="missing").data.is_partial
    assert load(saved(S=matrix, X=np.eye(2))).name == "X"
    assert load(saved(S=matrix, X=np.eye(2)), variable="S").shape == (500, 400)


def test_a_sparse_matrix_in_v4(path):
    save_v5(path, {"S": scipy.sparse.eye_array(300, 400, k=1)}, format="4")
    assert_array_equal(load(path), np.eye(300, 400, k=1))


def test_truncation(saved, cube):
    path = saved(X=cube)
    whole = path.read_bytes()
    for length in (131, 200, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(path)


def test_sparse_matrices_do_not_hide_the_tensor(path, cube):
    save_v5(path, {"S": scipy.sparse.eye_array(3), "s": {"X": cube, "empty": {}, "text": ""}})
    assert_array_equal(load(path), cube)


def test_large_v73_stays_on_disk(path, cube, everything_is_large):
    save_v73(path, {"X": 1j * cube})
    data = load(path).data
    assert data.fortran_order
    assert_array_equal(data[1:3, :, 2:], 1j * cube[1:3, :, 2:])


def test_a_cell_that_holds_itself(path):
    save_v73(path, {"c": cells(1.0)})
    with h5py.File(path, "r+") as file:
        file["c"][0, 0] = file["c"].ref
    with pytest.raises(ValueError, match="nested"):
        load(path)


@pytest.mark.parametrize("value", [np.ones((1, 1, 1)), cells(1.0), {}, "a"])
def test_dimensions_that_claim_exabytes(path, value):
    save_v5(path, {"X": value})
    raw = bytearray(path.read_bytes())
    struct.pack_into("<ii", raw, 160, 10**9, 10**9)
    path.write_bytes(raw)
    with pytest.raises(ValueError, match=r"limit|damaged|reshape"):
        load(path)


def test_an_unknown_element_type(path, cube):
    save_v5(path, {"X": cube})
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, len(raw) - cube.nbytes - 8, 200)
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_compression_bomb_is_refused_by_its_tags(path):
    save_v5(path, {})
    bomb = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    path.write_bytes(path.read_bytes() + 2 * (struct.pack("<II", 15, len(bomb)) + bomb))
    with pytest.raises(ValueError, match=r"8.59GB.*limit"):
        load(path)


def test_a_tucker_model_is_expanded(saved, cube):
    factors = [np.arange(6.0 * size).reshape(6, size) for size in cube.shape]
    core = {"data": cube, "size": np.array([cube.shape], float)}
    tensor = load(saved(T={"core": core, "u": cells(*factors)}))
    assert_allclose(tensor, np.einsum("abc,ia,jb,kc->ijk", cube, *factors), rtol=1e-10)


@pytest.mark.parametrize("wrap", [lambda array: array, lambda array: {"x": array, "after": 1.0}])
def test_complex_doubles_stored_as_integers_keep_every_digit(path, wrap):
    singles = np.full((2, 2, 2), 1 + 0.5j, np.complex64)
    save_v5(path, {"X": wrap(singles)})
    # The class becomes double, and the real part whole numbers, as MATLAB saves them.
    raw = path.read_bytes().replace(
        struct.pack("<3I", 6, 8, 0x807), struct.pack("<3I", 6, 8, 0x806)
    )
    real = struct.pack("<2I8f", 7, 32, *[1] * 8)
    path.write_bytes(raw.replace(real, struct.pack("<10I", 5, 32, *[20000001] * 8)))
    assert_array_equal(load(path).data, np.full((2, 2, 2), 20000001 + 0.5j), strict=True)
