"""The simulator catches a planted violation of each rule, and lets its lawful twin pass."""

import array_api_strict
import numpy as np
import pytest

from tests.residency.simulator.linalg import JUNK
from tests.residency.simulator.machine import Device, Violation, machine
from tests.support import normal

# For each rule: what the refusal says, a violation, and the way round it. `t` is 6×6×6, float32.
RULES = {
    "float": ("synchronises", "float(xp.sum(t))", "xp.sum(t).get()"),
    "branch": ("synchronises", "1 if xp.any(v > 0) else 0", "xp.where(xp.any(v > 0), v, 0.0)"),
    "slice bound": ("synchronises", "v[: xp.argmax(v)]", "xp.take(v, xp.argmax(v)[None])"),
    "mask read": ("synchronises", "v[v > 0]", "xp.where(v > 0, v, 0.0)"),
    "mask write": ("synchronises", "v[v > 0] = 0", "v[:2] = 0"),
    "clip": ("synchronises", "xp.clip(v, 0.0, 1.0)", "xp.maximum(v, 0.0)"),
    "sign": ("synchronises", "xp.sign(v)", "v / xp.abs(v)"),
    "nonzero": ("synchronises", "xp.nonzero(v)", "xp.count_nonzero(v)"),
    "pinv": ("synchronises", "xp.linalg.pinv(t[0])", "xp.linalg.inv(t[0])"),
    "lstsq": ("synchronises", "xp.linalg.lstsq(t[0], v)", "xp.linalg.solve(t[0], t[1])"),
    "to NumPy": ("implicit conversion", "np.asarray(v)", "v.get()"),
    "NumPy operand": ("NumPy operand", "np.ones(6, 'f') * v", "xp.asarray(np.ones(6, 'f')) * v"),
    "NumPy matrix": ("NumPy operand", "t[0] @ np.eye(6, dtype='f')", "t[0] @ t[1]"),
    "NumPy assigned": ("NumPy operand", "v[:] = np.ones(6, 'f')", "v[:] = t[1, 1]"),
    "foreign operand": ("another library", "v[:] = strict.ones(6)", "v[:] = xp.ones(6, dtype='f')"),
    "list operand": ("list operand", "v + [1.0] * 6", "v + 1.0"),
    "NumPy scalar": ("upcasts", "v * np.sqrt(2)", "v * 2**0.5"),
    "default type": ("upcasts", "t[0] + xp.eye(6)", "t[0] + xp.eye(6, dtype=t.dtype)"),
    "column block": ("strided", "t.reshape(36, 6)[:, :5] @ v[:5]", "v @ t.reshape(36, 6).T"),
    "transposed stack": ("strided", "v[None] @ t.mT", "t @ v[:, None]"),
    "broadcast stack": ("strided", "xp.broadcast_to(t[0], t.shape) @ v", "t[0] @ t[..., :1]"),
    "reshape": ("copy", "xp.reshape(t.transpose(1, 0, 2), (6, 36))", "xp.reshape(t, (6, 36))"),
    "conjugate": ("copy", "xp.conj(z) @ z[0, 0]", "xp.conj(z @ xp.conj(z[0, 0]))"),
    "promotion": ("promotion", "t @ z[0, 0]", "z @ v"),
    "temporary": ("copy", "xp.sum(t * t)", "xp.linalg.vector_norm(t)"),
    "solve": ("broadcast", "xp.linalg.solve(t[:2], t[0])", "xp.linalg.solve(t[:2], t[2:4])"),
    "other device": ("is current", "with Device(1): v + 1", "with Device(0): v + 1"),
    "sealed read": ("read inside", "with machine.sealed(): v.get()", "with machine.sealed(): -v"),
    "sealed upload": ("upload inside", "with machine.sealed(): xp.asarray([1])", "xp.asarray([1])"),
    "huge call": ("one call", "machine.call_limit = 216; xp.sum(t)", "xp.sum(t[1:])"),
    "huge eigh": ("overflows", "xp.linalg.eigh(t[:3])", "xp.linalg.eigh(t[:2])"),
}  # fmt: skip


@pytest.mark.parametrize("rule", RULES)
def test_a_planted_violation_is_caught(xp, rule):
    message, violation, lawful = RULES[rule]
    t, z = (xp.asarray(normal((6, 6, 6), dtype=dtype)) for dtype in (np.float32, np.complex64))
    names = {"xp": xp, "np": np, "strict": array_api_strict, "machine": machine, "Device": Device}
    names |= {"t": t, "z": z, "v": t[0, 0]}
    machine.copy_limit, machine.eigh_limit = t.size // 2, 2
    with pytest.raises(Violation, match=message):
        exec(violation, names)
    exec(lawful, names)


def test_failures_are_silent(xp):
    stack = xp.asarray(np.stack([np.zeros((2, 2)), 2 * np.eye(2)]))
    failed, solved = xp.linalg.inv(stack).get()
    assert (failed == JUNK).all()
    assert (solved == np.eye(2) / 2).all()
    failed, solved = xp.linalg.eigh(stack)[0].get()
    assert np.isnan(failed).all()
    assert (solved == 2).all()
    assert (xp.linalg.cholesky(stack).get() == JUNK).any()


def test_views_are_free_and_hidden_copies_count(xp):
    t = xp.asarray(normal((2, 3, 3)))
    xp.reshape(xp.permute_dims(t, (0, 1, 2)).mT[None, ..., :2].mT, (2, 2, 3))
    assert machine.counts == (0, 0, 1)
    t += t @ t
    assert machine.counts == (2, 0, 1)
    (t @ t.mT).get()
    assert machine.counts == (4, 1, 1)
