"""The command line, run in this process and in an empty directory."""

import json
import shlex
import sys
from typing import NamedTuple

import numpy as np
import pytest

from gpucpd.cli import main
from tests.support import low_rank


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def failed_with(self, message, code=1):
        lines = self.err.splitlines()
        return (self.code, self.out, len(lines)) == (code, "", 1) and message in lines[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command):
        return Outcome(main(shlex.split(command)), *capsys.readouterr())

    return run


@pytest.fixture
def tensor(tmp_path):
    """Of rank 2 with a little noise, in t.npy and, with a mode named time, in t.npz."""
    cells = low_rank((6, 7, 8), 2, noise=0.01, uniform=True)
    np.save(tmp_path / "t.npy", cells)
    np.savez(tmp_path / "t.npz", signal=cells, time=0.5 * np.arange(7))
    return cells


@pytest.fixture
def without_plots(monkeypatch):
    """As if matplotlib were not installed, which is also quicker."""
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
