"""The penalty ‖D a‖², where D takes second derivatives along a mode's coordinates."""

import numpy as np

from gpucpd.backend.arrays import Array, namespace, on_host, sum_squares
from gpucpd.backend.transfer import Host, numpy_dtype, real_dtype, upload

# A device has no banded solver, and is given the inverse.
_LONGEST_ON_DEVICE = 2**13

# Coordinates closer than this share of the mean spacing count as that far apart.
_LEAST_SPACING = 1e-3


class Smoother:
    """For three or more ascending coordinates, and `shrunk` at one strength.

    At strength 1, ripples with a period of 2√I mean spacings are halved.
    """

    def __init__(self, coords: Host, strength: float, like: Array) -> None:
        from scipy.linalg import cho_solve_banded, cholesky_banded

        size, gaps = len(coords), np.diff(coords)
        if size > _LONGEST_ON_DEVICE and not on_host(like):
            raise ValueError(
                f"Smooth takes up to {_LONGEST_ON_DEVICE} rows on a device, and this mode has "
                f"{size}; fit the tensor as a NumPy array"
            )
        gaps = np.maximum(gaps / (gaps.mean() or 1), _LEAST_SPACING)
        left, right = 1 / gaps[:-1], 1 / gaps[1:]
        # Each difference stands for the stretch of the axis around it.
        taps = np.array([left, -left - right, right]) / np.sqrt((gaps[:-1] + gaps[1:]) / 2)
        taps *= size / np.pi**2
        self._taps = upload(taps[..., None].astype(real_dtype(like)), like)

        bands = np.zeros((3, size))
        for a, b in zip(*np.triu_indices(3), strict=True):
            bands[b - a, a : size - 2 + a] += strength * taps[a] * taps[b]
        bands[0] += 1 + 1e-15 * bands[0]
        self._cholesky = cholesky_banded(bands, lower=True), True
        if not on_host(like):
            inverse = cho_solve_banded(self._cholesky, np.eye(size))
            self._inverse = upload(inverse.astype(numpy_dtype(like)), like)

    def penalty(self, factor: Array) -> Array:
        stop = factor.shape[-2] - 2
        bends = sum(self._taps[k, ...] * factor[..., k : stop + k, :] for k in range(3))
        return sum_squares(namespace(factor).matrix_transpose(bends))[..., None, :]

    def shrunk(self, factor: Array) -> Array:
        """What minimises ‖x − factor‖² + strength × penalty."""
        from scipy.linalg import cho_solve_banded

        if not on_host(factor):
            return self._inverse @ factor
        columns = np.moveaxis(factor, -2, 0)
        solved = cho_solve_banded(self._cholesky, columns.reshape(len(columns), -1), False, False)
        return np.moveaxis(solved.reshape(columns.shape), 0, -2).astype(factor.dtype)
