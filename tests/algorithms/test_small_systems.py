"""Stacks of small linear systems, of which some are singular."""

import numpy as np

from gpucpd.backend.transfer import to_host
from gpucpd.linalg.small import solve
from tests.support import assert_close, normal


def test_a_singular_system_spoils_no_other(backend, dtype):
    matrices, right = normal((2, 3, 4, 4), 0, dtype), normal((2, 3, 4, 1), 1, dtype)
    expected, is_regular = np.linalg.solve(matrices, right), np.ones((2, 3), bool)
    matrices[1, 1], is_regular[1, 1] = 1, False
    solution = to_host(solve(backend.put(matrices), backend.put(right)))
    assert_close(solution[is_regular], expected[is_regular])


def test_on_the_host_a_singular_system_gives_nan():
    assert np.isnan(solve(np.ones((2, 2)), np.ones((2, 1)))).all()
