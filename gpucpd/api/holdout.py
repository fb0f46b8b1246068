"""Setting some of the observed cells aside, to see how well a model of the others predicts them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api.inputs import Tensor, densified
from gpucpd.api.job import Job, running
from gpucpd.api.sparse_inputs import is_sparse
from gpucpd.backend.arrays import is_dask
from gpucpd.backend.transfer import Host, real_dtype, to_host, upload
from gpucpd.model.algebra import Factors, absorb
from gpucpd.model.sparse import SparseTensor
from gpucpd.objective.losses import Loss, Robust


@dataclass(frozen=True)
class _Lot:
    """A mask that is drawn from the indices alone, so that it needs no memory."""

    shape: tuple[int, ...]
    keys: list[Host]
    """A random number for each index of each axis."""
    share: float
    is_held: bool
    """Which side it is true on."""
    within: Any = None
    """A mask of the caller's."""

    dtype = np.dtype(bool)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def at(self, indices: Sequence[Host]) -> Host:
        mixed: Host = sum(keys[index] for keys, index in zip(self.keys, indices, strict=True))  # type: ignore[assignment]
        mixed ^= mixed >> 16
        mixed *= 0x85EBCA6B
        return np.asarray((mixed < self.share * 2**32) == self.is_held)

    def __getitem__(self, tile: tuple[slice, ...]) -> Host:
        spans = zip(self.shape, tile, strict=True)
        lot = self.at(np.ix_(*(np.arange(*span.indices(size)) for size, span in spans)))
        return lot if self.within is None else lot & (to_host(self.within[tile]) != 0)


def _side(tensor: Tensor, lot: _Lot) -> Tensor:
    data, mask = tensor.data, tensor.mask
    if isinstance(data, SparseTensor) and data.is_partial:
        own = lot.at(data.indices)
        indices = tuple(index[own] for index in data.indices)
        return tensor._replace(data=replace(data, indices=indices, values=data.values[own]))
    if is_sparse(data):
        data = densified(data, "holding cells out")
    if not is_dask(data):
        return tensor._replace(data=data, mask=replace(lot, within=mask))
    import dask.array

    own = dask.array.from_array(lot, data.chunks, name=False, meta=np.zeros((0,) * lot.ndim, bool))
    return tensor._replace(mask=own if mask is None else own & (dask.array.asarray(mask) != 0))


class Holdout(NamedTuple):
    training: Job
    test: Job

    def misfit(self, factors: Factors, loss: Loss | None) -> Host:
        """On the held-out cells, for each member, of a model of the training cells and its loss."""
        like, test = self.test.operand.like, self.test.objective(factors[0].shape[-1])
        ratio = (self.training.norm / np.where(self.test.norm > 0, self.test.norm, 1))[:, None]
        factors = absorb(upload(ratio[..., None].astype(real_dtype(like)), like), factors)
        if isinstance(loss, Robust) and test.loss:
            test = replace(test, loss=replace(test.loss, scale=loss.scale * ratio))
        misfit = test.misfit(factors) if test.misfit else test.distance(factors)
        return to_host(misfit)[:, 0].astype(float)


@contextmanager
def held_out(
    job: Job, share: float, rng: np.random.Generator, whole_along: Collection[int] = ()
) -> Iterator[Holdout]:
    """About this share of the cells, in whole fibres along some modes. Members have the same."""
    request = replace(job.request, callback=None, progress=False)
    tensor, shape = request.tensor, tuple(request.tensor.data.shape)
    varying = [axis - tensor.batched not in (-1, *whole_along) for axis in range(len(shape))]
    keys = [
        rng.integers(2**32 if varies else 1, size=size, dtype=np.uint32)
        for size, varies in zip(shape, varying, strict=True)
    ]
    sides = (_side(tensor, _Lot(shape, keys, share, is_held)) for is_held in (False, True))
    first, second = (
        running(replace(request, tensor=side), gaps=True, keeps_slices=True) for side in sides
    )
    with first as training, second as test:
        if ((job.norm > 0) & ((training.norm == 0) | (test.norm == 0))).any():
            raise ValueError(f"too few cells are observed and not zero to hold {share:.0%} out")
        yield Holdout(training, test)
