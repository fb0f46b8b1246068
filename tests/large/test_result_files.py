"""`CPResult.save` and `load_result`: everything comes back, for good, or the error says why not."""

import datetime
import errno
import io
import pickle
import stat
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gpucpd
from gpucpd.model.labels import LabelledTensor, Labels
from tests.large.forms import peak_memory
from tests.support import normal

# Never write this file again: it stands for those that users hold.
VERSION_1 = Path(__file__).parents[1] / "data/result-version-1.npz"
TENSOR = normal((3, 4, 2))
DAYS = np.array(["2024-02-28", "NaT", "2024-03-01"], "datetime64[D]")


def labelled(*coords):
    return LabelledTensor(TENSOR, Labels(("día", "", "wave length"), coords))


STEPS = {"tol": 0, "max_iter": 3}
RESULTS = {
    "plain": lambda: gpucpd.als(TENSOR, 2, **STEPS),
    "matrix": lambda: gpucpd.thosvd(TENSOR[0].astype("f4")),
    "order-12": lambda: gpucpd.seroap(normal((2,) * 12)),
    "complex": lambda: gpucpd.als(normal((3, 4, 2), dtype=np.complex64), 2, **STEPS),
    "stack": lambda: gpucpd.als(normal((5, 3, 4, 2)), 2, batched=True, **STEPS),
    "stack-of-one": lambda: gpucpd.seroap(TENSOR[None], batched=True),
    "labels": lambda: gpucpd.seroap(labelled(DAYS, np.array(["α", "b c", "", "水"]), None)),
    "numbers": lambda: gpucpd.seroap(labelled(DAYS - DAYS[0], np.arange(4), np.array([0.5, 2]))),
    "certificate": lambda: gpucpd.best_rank1(normal((2, 2, 2, 2)), certify=True),
    "certificates": lambda: gpucpd.best_rank1(TENSOR, certify=True, batched=True),
    "diagnostics": lambda: gpucpd.dcpd(TENSOR, 2, diagnostics=True, **STEPS),
    "one-sweep": lambda: gpucpd.dcpd(TENSOR, 2, diagnostics=True, tol=0, max_iter=1),
    "stack-diagnostics": lambda: gpucpd.dcpd(TENSOR, 2, diagnostics=True, batched=True, **STEPS),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def contents(thing):
    """All that a result holds, with types, in a form that `==` compares."""
    if isinstance(thing, gpucpd.CPResult):
        public = (name for name in dir(thing) if not name.startswith("_"))
        found = {name: getattr(thing, name) for name in public}
        return {name: contents(part) for name, part in found.items() if not callable(part)}
    if isinstance(thing, np.ndarray):
        return thing.dtype, thing.shape, thing.tobytes()
    if isinstance(thing, list | tuple):
        return type(thing), list(map(contents, thing))
    if hasattr(thing, "__dataclass_fields__"):
        return {name: contents(part) for name, part in vars(thing).items()}
    return repr(thing)


@pytest.mark.parametrize("name", RESULTS)
def test_everything_comes_back(name, path):
    result = RESULTS[name]()
    result.save(path)
    assert contents(gpucpd.load_result(path)) == contents(result)
    with np.load(path, allow_pickle=False) as file:
        np.testing.assert_array_equal(dict(file)["factor_1"], result.factors[1])


def test_any_library_comes_back_as_numpy(backend, path):
    result = gpucpd.seroap(backend.put(TENSOR))
    result.save(str(path))
    assert contents(gpucpd.load_result(path)) == contents(result.to_numpy())


def test_python_objects_come_back_as_text(path):
    objects = np.array([datetime.date(2024, 2, 28), b"caf\xc3\xa9", None], dtype=object)
    strings = np.array(["a", "bb", "", "水"], dtype=np.dtypes.StringDType())
    annotated = np.array([b"x", b"y"], dtype=np.dtype("S1", metadata={"h5py_encoding": "ascii"}))
    gpucpd.seroap(labelled(objects, strings, annotated)).save(path)
    assert [coords.tolist() for coords in gpucpd.load_result(path).labels.coords] == [
        ["2024-02-28", "café", "None"],
        ["a", "bb", "", "水"],
        [b"x", b"y"],
    ]


def test_a_result_changed_in_place_is_saved_only_if_it_will_load(path):
    result = RESULTS["labels"]()
    result.factors[0] = result.factors[0][:2]
    result.save(path)
    result.factors[1] = np.ones((4, 5))
    with pytest.raises(ValueError, match="factor_1"):
        result.save(path)
    loaded = gpucpd.load_result(path)
    assert (loaded.shape, loaded.labels.coords[0]) == ((2, 4, 2), None)


def test_version_1_loads_for_good():
    result = gpucpd.load_result(VERSION_1)
    assert (result.shape, result.rank, result.n_iter) == ((2, 3, 2), 2, 3)
    assert result.weights.tolist() == [4.0, 0.5]
    assert [factor.tolist() for factor in result.factors] == [
        [[0.6, 0.0], [0.8, 1.0]],
        [[1.0, 0.0], [0.0, 0.28], [0.0, 0.96j]],
        [[0.8, 0.6], [-0.6j, 0.8]],
    ]
    assert (result.rel_error, result.history.tolist()) == (0.125, [0.5, 0.25, 0.125])
    assert result.status is gpucpd.Status.MAX_ITER
    assert result.labels.dims == ("day", "site", "band")
    days, sites, bands = result.labels.coords
    assert days.tolist() == [datetime.date(2024, 2, 28), datetime.date(2024, 2, 29)]
    assert (sites.tolist(), bands) == (["north", "süd", "東"], None)
    assert vars(result.certificate) == {"upper_bound": 4.5, "method": "unfolding", "optimal": False}
    assert result.diagnostics.angles.tolist() == [[0.5, 1.0], [1.25, 1.5]]
    assert result.diagnostics.errors.tolist() == [0.5, 0.25, 0.125]


def test_what_is_written_is_still_version_1(path):
    gpucpd.load_result(VERSION_1).save(path)
    written, stored = members(path), members(VERSION_1)
    assert {name: contents(array) for name, array in written.items()} == {
        name: contents(array) for name, array in stored.items() if "checkpoint" not in name
    }


def test_a_version_1_checkpoint_is_still_recognised(path):
    path.write_bytes(VERSION_1.read_bytes())
    tensor = np.arange(12).reshape(2, 3, 2) * (1 + 0.5j)
    assert gpucpd.cpd(tensor, 2, checkpoint=path, tol=0, max_iter=1).n_iter == 1


@cache
def members(path):
    with np.load(path) as file:
        return dict(file)


def rewritten(path, save=np.savez, **changes):
    arrays = members(VERSION_1) | changes
    save(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


def test_compression_byte_order_and_unknown_members_do_not_matter(path):
    swapped = {n: a.astype(a.dtype.newbyteorder()) for n, a in members(VERSION_1).items()}
    rewritten(path, np.savez_compressed, **swapped, factor_notes=np.arange(3))
    assert contents(gpucpd.load_result(path)) == contents(gpucpd.load_result(VERSION_1))


def test_a_later_version_is_refused_whatever_it_holds(path):
    rewritten(path, format_version=2, weights=None, novelty=np.array([{}]))
    with pytest.raises(ValueError, match=r"format version 2.*upgrade gpucpd"):
        gpucpd.load_result(path)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("format_version", value) for value in (None, 0, 1.5, "1")],
        *[("factor_2", None), ("factor_1", np.ones((3, 3))), ("weights", np.ones(2, int))],
        *[("dims", np.array(["a"])), ("coords_0", np.arange(3)), ("history", np.ones((3, 1)))],
        *[("certificate_method", None), ("diagnostics_angles", np.ones(2))],
    ],
)
def test_a_wrong_member_is_named(name, value, path):
    with pytest.raises(ValueError, match=f"damaged: .*{name}"):
        gpucpd.load_result(rewritten(path, **{name: value}))


def test_nothing_is_unpickled(path, monkeypatch):
    rewritten(path, dims=np.array(["a", "b", "c"], dtype=object))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="pickled objects"):
        gpucpd.load_result(path)


@pytest.mark.parametrize(("descr", "shape"), [("<f8", (10**15,)), ("<U0", (10**8, 10**7))])
@pytest.mark.parametrize("directory_agrees", [False, True])
def test_a_header_that_claims_petabytes(descr, shape, directory_agrees, path):
    header = io.BytesIO()
    claim = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(rewritten(path, weights=None), "a") as file:
        file.writestr("weights.npy", header.getvalue() + bytes(16))
        if directory_agrees:
            file.getinfo("weights.npy").file_size = 9 * 10**15

    def load():
        with pytest.raises(ValueError, match=r"claims [\d.]+PB"):
            gpucpd.load_result(path)

    assert peak_memory(load) < 10**6


def test_a_truncated_file(path):
    whole = VERSION_1.read_bytes()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"model\.npz is not a gpucpd result, or is damaged"):
            gpucpd.load_result(path)


_SEEDED = settings(max_examples=50, derandomize=True, database=None, deadline=None)
_EDITS = st.lists(
    st.tuples(st.integers(0, 2**16), st.integers(0, 4), st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


def mutated(raw, edits):
    raw = bytearray(raw)
    for place, length, replacement in edits:
        raw[place % len(raw) : place % len(raw) + length] = replacement
    return bytes(raw)


def loaded_or_refused(path):
    try:
        result = gpucpd.load_result(path)
    except ValueError as error:
        if not str(error).startswith(str(path)):
            raise
        return None
    assert result.to_tensor().shape == result.shape
    assert repr(result).startswith("CPResult")
    return result


@_SEEDED
@given(
    edits=st.lists(st.tuples(st.integers(0, 2**16), st.binary(min_size=1, max_size=1)), max_size=3)
)
@example(edits=[(31862, b"\0")])  # the name of an optional member
def test_damaged_bytes_never_give_another_result(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(mutated(VERSION_1.read_bytes(), [(-at, 1, byte) for at, byte in edits]))
    if result := loaded_or_refused(path):
        assert contents(result) == contents(gpucpd.load_result(VERSION_1))


@_SEEDED
@given(index=st.integers(0, 99), edits=_EDITS)
def test_mutated_members_with_sound_checksums(tmp_path_factory, index, edits):
    path = tmp_path_factory.getbasetemp() / "mutated.npz"
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path, "w") as target:
        names = source.namelist()
        for name in names:
            chosen = name == names[index % len(names)]
            target.writestr(name, mutated(source.read(name), edits if chosen else []))
    with np.errstate(all="ignore"):
        loaded_or_refused(path)


def test_the_path_is_taken_as_given_and_keeps_its_permissions(tmp_path):
    path = tmp_path / ("水" * 80)
    path.touch(0o600)
    RESULTS["plain"]().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert gpucpd.load_result(path).rank == 2
    assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_path_that_cannot_be_a_file(tmp_path):
    result = RESULTS["plain"]()
    with pytest.raises(OSError, match="not a regular file"):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"cannot write .*absent"):
        result.save(tmp_path / "absent/model.npz")
    with pytest.raises(FileNotFoundError):
        gpucpd.load_result(tmp_path / "absent.npz")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_runs_out_of_room_leaves_the_earlier_file(path):
    import resource

    path.write_bytes(VERSION_1.read_bytes())
    result, limits = RESULTS["stack"](), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*earlier file is unchanged") as caught:
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs file locks")
def test_writers_to_one_path_take_turns(path):
    results = [RESULTS["plain"](), RESULTS["stack"]()]

    def save_and_load(result):
        result.save(path)
        return gpucpd.load_result(path).shape

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(save_and_load, results * 12)) <= {r.shape for r in results}
    assert list(path.parent.iterdir()) == [path]
