"""Errors in one line, and streams that are closed or narrow."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from gpucpd.cli import console, fit, main

pytestmark = pytest.mark.usefixtures("tensor")
ROOT = Path(gpucpd.__file__).parents[1]


@pytest.mark.parametrize(
    ("command", "message", "code"),
    [
        ("", "required", 2),
        ("fit t.npy", "--rank", 2),
        ("fit t.npy --rank 2.5", "--rank", 2),
        ("fit t.npy --rank 2 --over", "unrecognized", 2),
        ("fit t.npy --rank 2 --out ''", "empty", 2),
        ("fit t.npy --rank 2 --rank1 ce", "--method dcpd", 2),
        ("fit t.npy --rank 2 --method als --nonneg", "--method cpd", 2),
        ("fit t.npy --rank 2 --fixed-modes 1", "--init", 2),
        ("scan t.npy --ranks 3-1", "such as 1-6", 2),
        ("scan t.npy --ranks 1-999999999999", "at most", 2),
        ("scan t.npy --ranks 1-2 --n-starts 1", "at least 2", 1),
        ("fit t.npy --rank 0", "positive", 1),
        ("fit t.npy --rank 1000000000", "lower the rank", 1),
        ("fit absent.npy --rank 1", "absent.npy: No such file", 1),
        ("fit infinite.npy --rank 1", "infinite", 1),
        ("fit truncated.npy --rank 1", "truncated", 1),
        ("info truncated.npy", "truncated", 1),
        ("fit t.npy --rank 1 --nonneg 3", "the modes are 0 (mode0)", 1),
        ("fit t.npy --rank 1 --mask infinite.npy", "mask has shape", 1),
        ("fit t.npy --rank 1 --init t.npz", "not a gpucpd result", 1),
        ("fit t.npy --rank 1 --device tpu", "device must be", 1),
        ("fit t.npy --rank 1 --device cuda:999", "GPU", 1),
        ("fit t.npy --rank 1 --memory-limit 1kB", "the least that would do", 1),
    ],
)
def test_bad_input_is_one_line(run, command, message, code):
    np.save("infinite.npy", np.full((2, 2, 2), np.inf))
    Path("truncated.npy").write_bytes(Path("t.npy").read_bytes()[:300])
    assert run(command).failed_with(message, code)


@pytest.mark.parametrize(
    ("error", "message"), [(MemoryError(), "--memory-limit"), (KeyError("a\nb"), "KeyError")]
)
def test_any_exception_is_one_line(run, monkeypatch, error, message):
    def failing(*_, **__):
        raise error

    monkeypatch.setitem(fit._METHODS, "cpd", failing)
    assert run("fit t.npy --rank 1").failed_with(message)


def test_version_and_help(run):
    assert run("--version") == (0, f"gpucpd {gpucpd.__version__}\n", "")
    code, out, _ = run("fit --help")
    assert (code, out.isascii()) == (0, True)
    assert "--fixed-modes" in out


def test_a_narrow_console_gets_what_it_can_show(tmp_path, tensor, monkeypatch):
    np.savez(tmp_path / "named.npz", **{"λ\x1b": tensor})
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(tmp_path / "named.npz")]) == 0
    assert rb"\u03bb\x1b, 6x7x8" in sys.stdout.buffer.getvalue()


def test_json_is_strict(capsys):
    console.say_json({"values": [np.nan, -np.inf, 0.1]})
    assert capsys.readouterr().out == '{"values": [null, null, 0.1]}\n'


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_a_closed_pipe_ends_quietly(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "gpucpd", "fit", tmp_path / "t.npy", "--rank", "1"]
    with os.fdopen(writing) as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, cwd=ROOT, check=False)
    assert (done.returncode, done.stderr) == (141, b"")
