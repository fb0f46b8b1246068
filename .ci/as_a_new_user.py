"""What must work, and what must be explained, when gpucpd is installed with no extras."""

import json
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gpucpd

# How a file of each extra's format begins.
OPENINGS = {
    "parquet": b"PAR1\x15",
    "r": b"RDX3\n",
    "nifti": bytes(344) + b"n+1",
    "tiff": b"II*\0",
    "safetensors": b"\x40" + bytes(7) + b"{",
}


def command(*arguments: object) -> subprocess.CompletedProcess[str]:
    program = Path(sys.executable).with_name("gpucpd")
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)


def failure(call: Callable[[], object]) -> str:
    try:
        call()
    except (ImportError, RuntimeError) as error:
        return str(error)
    raise AssertionError("the call worked without its extra")


def main(folder: Path) -> None:
    assert Path(gpucpd.__file__).with_name("py.typed").is_file()
    tensor = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).random((3, 5, 2)))
    result = gpucpd.cpd(tensor, 2)
    assert result.rel_error < 1e-10

    np.save(data := folder / "tensor.npy", tensor)
    fit = command("fit", data, "--rank", 2, "--json", "--out", folder / "out")
    assert json.loads(fit.stdout)["rel_error"] < 1e-10
    assert gpucpd.load_result(folder / "out" / "model.npz").rank == 2
    assert command("doctor").returncode == 0

    rows = (f"s{row // 500},{row % 500},{row / 7}\n" for row in range(100_000))
    (folder / "large.csv").write_text("sample,nm,signal\n" + "".join(rows))
    assert np.array_equal(gpucpd.load(folder / "large.csv").data.ravel(), np.arange(100_000) / 7)

    with zipfile.ZipFile(folder / "data.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    for extra, start in OPENINGS.items():
        (folder / f"data.{extra}").write_bytes(start + bytes(100))
    (folder / "data.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    (folder / "data.nc").write_bytes(b"CDF\x05" + bytes(100))
    (folder / "data.zarr").mkdir()
    (folder / "data.zarr" / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    messages = {
        "plot": failure(lambda: gpucpd.plot_components(result)),
        "certify": failure(lambda: gpucpd.best_rank1(tensor, certify=True)),
        "cuda12": failure(lambda: gpucpd.cpd(tensor, 2, device="cuda")),
        "hdf5": command("info", folder / "data.h5").stderr,
        "netcdf": command("info", folder / "data.nc").stderr,
        "zarr": command("info", folder / "data.zarr").stderr,
        "dask": command("fit", data, "--rank", 2, "--scheduler", "tcp://127.0.0.1:1").stderr,
        "demo": command("demo").stderr,
    }
    for extra in ("xlsx", *OPENINGS):
        messages[extra] = command("info", folder / f"data.{extra}").stderr
    for extra, message in messages.items():
        assert f'pip install ".[{extra}]"' in message, (extra, message)
        assert "Traceback" not in message, message


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
