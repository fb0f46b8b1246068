"""safetensors, in which PyTorch's tensors are saved without a pickle."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpucpd.backend.extras import require
from gpucpd.io.limits import check_dense
from gpucpd.io.source import Candidate, Source
from gpucpd.model.labels import LabelledTensor, Labels

_DTYPES = {"BOOL": "?", "BF16": "f4", "C64": "c8"} | {
    f"{kind}{8 * size}": f"{kind.lower()}{size}"
    for kind in "IUF"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}


def recognises(source: Source) -> bool:
    # The length of a JSON header, which is under 4 GB, and then that header.
    return source.head.startswith(b"\0\0\0\0{", 4)


def candidates(source: Source) -> Iterator[Candidate]:
    needs = partial(require, extra="safetensors", purpose="reading a safetensors file")
    file = source.handles.enter_context(needs("safetensors").safe_open(source.path, "numpy"))

    def read(name: str, shape: tuple[int, ...], stored: str) -> LabelledTensor:
        dtype = np.dtype(_DTYPES[stored])
        check_dense(shape, dtype.itemsize)
        if stored == "BF16":
            needs("ml_dtypes")  # Importing it teaches NumPy the type.
        return LabelledTensor(np.asarray(file.get_tensor(name), dtype), Labels.unnamed(len(shape)))

    for name in file.keys():  # noqa: SIM118
        view = file.get_slice(name)
        shape, stored = tuple(view.get_shape()), view.get_dtype()
        if stored not in _DTYPES:
            source.notes.append(f"skipped {name}: NumPy has no type {stored}")
            continue
        yield Candidate(name, shape, np.dtype(_DTYPES[stored]), partial(read, name, shape, stored))
