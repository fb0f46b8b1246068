"""Many small non-negative least-squares problems at once, solved exactly."""

from gpucpd.backend.arrays import Array, device_of, epsilon, identity, namespace
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.small import equilibrated_inverse

# Whole exchanges may cycle. After so many without progress, one variable is exchanged at a time.
_TRIES = 3

_MOST_EXCHANGES_PER_UNKNOWN = 20


def solved(matrix: Array, right: Array) -> Array:
    """x with x `matrix` = `right`, both with an axis of rows. Refining undoes the damping."""
    if matrix.shape[-3] == 1:  # one product serves all the rows
        return _refined(matrix[..., 0, :, :], right)
    return _refined(matrix, right[..., None, :])[..., 0, :]


def _refined(matrix: Array, right: Array) -> Array:
    inverse = equilibrated_inverse(matrix)
    x = right @ inverse
    return x + (right - x @ matrix) @ inverse


def nnls(matrix: Array, right: Array) -> Array:
    """The x ≥ 0 that minimises x `matrix` xᵀ − 2 x `right`ᵀ, by block principal pivoting.

    After Júdice and Pires (1994). It reads one number back after each exchange.
    """
    xp, size = namespace(right), right.shape[-1]
    place, eye = xp.arange(size, device=device_of(right)), identity(size, right)
    is_free = right > 0
    fewest = xp.full_like(xp.count_nonzero(is_free, axis=-1, keepdims=True), size + 1)
    tries = xp.zeros_like(fewest)
    for _ in range(_MOST_EXCHANGES_PER_UNKNOWN * size):
        free = xp.astype(is_free, right.dtype)
        x = free * solved(
            xp.where(is_free[..., None] & is_free[..., None, :], matrix, eye), free * right
        )
        fitted = (x[..., None, :] @ matrix)[..., 0, :]
        rounding = 8 * size * epsilon(x) * (abs(right) + abs(fitted))
        is_wrong = xp.where(is_free, x < 0, right - fitted > rounding)
        if not to_host(xp.any(is_wrong)):
            break
        count = xp.count_nonzero(is_wrong, axis=-1, keepdims=True)
        tries, fewest = xp.where(count < fewest, _TRIES, tries - 1), xp.minimum(count, fewest)
        is_last = place == xp.max(xp.where(is_wrong, place, -1), axis=-1, keepdims=True)
        is_free = is_free ^ xp.where(tries >= 0, is_wrong, is_last)
    return xp.where(x > 0, x, 0.0)


def on_simplex(matrix: Array, right: Array) -> Array:
    """The same with x summing to 1.

    There the objective equals a quadratic form, whose least direction among the non-negative ones
    is that of a non-negative solution for a right side of ones.
    """
    xp = namespace(right)
    offset = 2 * xp.sum(right * solved(matrix, right), axis=-1)[..., None, None]
    form = matrix - right[..., None] - right[..., None, :] + offset
    x = nnls(form, xp.ones_like(right))
    return x / xp.sum(x, axis=-1, keepdims=True)
