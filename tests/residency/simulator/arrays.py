"""An array that computes with NumPy and keeps CuPy's rules."""

import operator

import numpy as np

from tests.residency.simulator.machine import Device, Memory, Upload, Violation, machine

_SINGLE, _DOUBLE = "fF", "dD"
_CONVERSIONS = {"ndarray.astype", "ndarray.copy", "asarray", "array"}
_PRECOMPILED = {"empty", "matmul"}


def call(name, function, /, *args, **keywords):
    """Run a NumPy function as CuPy would run its namesake."""
    machine.vocabulary[name].update(keywords)
    operands = []

    def bare(value):
        if isinstance(value, ndarray):
            operands.append(value)
            return value._cells
        if isinstance(value, np.ndarray):
            raise Violation(f"{name} is given a NumPy operand")
        if hasattr(value, "__dlpack__") and not isinstance(value, type | np.generic):
            raise Violation(f"{name} is given an operand of another library")
        if isinstance(value, list | tuple):
            if isinstance(function, np.ufunc):
                raise Violation(f"{name} is given a list operand")
            return type(value)(map(bare, value))
        return value

    with np.errstate(all="ignore"):
        result = function(*map(bare, args), **{key: bare(v) for key, v in keywords.items()})
    if isinstance(result, np.ndarray) and operands and _is_view(result, operands[0]._cells):
        return ndarray(result, operands[0]._memory)

    use(name, *operands)
    machine.cells_read += sum(operand.size for operand in operands)
    outputs = [np.asarray(part) for part in (result if isinstance(result, tuple) else [result])]
    machine.launch(name, 0 if name == "empty" else max(output.size for output in outputs))
    if name not in _PRECOMPILED and not name.startswith("linalg."):
        kernel = function.__name__ if isinstance(function, np.ufunc) else name
        machine.kernels.add((kernel, *(a.dtype.char for a in (*operands, outputs[0]))))
    if name not in _CONVERSIONS:
        _refuse_upcast(name, operands, outputs[0])
        outputs = [np.asarray(output, order="C") for output in outputs]  # Fortran order is lost
    arrays = tuple(map(ndarray, outputs))
    return arrays if isinstance(result, tuple) else arrays[0]


def use(name, *operands):
    for operand in operands:
        if operand.size >= machine.call_limit:
            raise Violation(f"{name} is one call on {operand.size} cells")
        operand._memory.use(machine.stream)


def _is_view(result, source):
    return result is source or result.base is (source if source.base is None else source.base)


def _refuse_upcast(name, operands, output):
    if output.dtype.char in _DOUBLE and any(a.dtype.char in _SINGLE for a in operands):
        raise Violation(f"{name} upcasts single precision")


def synchronises(name):
    def refuse(*args, **keywords):
        raise Violation(f"{name} synchronises")

    return refuse


def matmul(a, b):
    """cuBLAS takes a matrix in either order, but a stack in C order only, and one type."""
    if isinstance(a, ndarray) and isinstance(b, ndarray):
        stacked, dtype = max(a.ndim, b.ndim) > 2, np.result_type(a.dtype, b.dtype)
        for x in (a, b):
            if x.dtype != dtype:
                machine.launch("promotion in matmul", x.size)
            elif not (x.flags.c_contiguous or (x.flags.f_contiguous and not stacked)):
                machine.launch("a strided operand of matmul", x.size)
    return call("matmul", np.matmul, a, b)


def upload(source, dtype=None, **keywords):
    if isinstance(source, ndarray):
        return call("asarray", np.asarray, source, dtype=dtype, **keywords)
    cells = np.array(source, dtype=dtype)
    if cells.size:
        machine.transfer(machine.uploads, cells)
    return ndarray(cells)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, cells, memory=None):
        if not cells.dtype.isnative or cells.dtype.char in "gG" or cells.dtype.kind not in "biufc":
            raise Violation(f"a GPU has no type {cells.dtype}")
        self._cells, self._memory = cells, memory or Memory()
        self.shape, self.ndim, self.size = cells.shape, cells.ndim, cells.size
        self.dtype, self.nbytes, self.itemsize = cells.dtype, cells.nbytes, cells.itemsize
        self.strides, self.flags = cells.strides, cells.flags

    @property
    def device(self):
        return Device(self._memory.device)

    def get(self, order="C"):
        machine.vocabulary["ndarray.get"].add("order")
        if self.size:
            with self.device:
                use("get", self)
                machine.transfer(machine.reads, self)
                machine.stream.synchronize()
        return self._cells.copy(order)

    def set(self, arr, stream=None):
        machine.vocabulary["ndarray.set"].add("stream")
        if (arr.shape, arr.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
            raise Violation("set needs a contiguous array of the same shape and type")
        stream = stream or machine.stream
        self._memory.use(stream)
        machine.transfer(machine.uploads, arr)
        machine.in_flight.append(Upload(stream, stream.after[stream], arr, arr.tobytes()))
        self._cells[...] = arr

    def __getitem__(self, index):
        return call("ndarray.__getitem__", operator.getitem, self, _checked(index))

    def __setitem__(self, index, value):
        def assign(cells, index, value):
            cells[index] = value
            return np.empty(0, bool)

        view = self._cells[_checked(index)] if _is_basic(index) else None
        if view is not None and isinstance(value, ndarray) and _same_cells(view, value._cells):
            return  # the end of `x[index] += y`
        # Only the cells that are written count against the size of a call.
        target, index = (self, index) if view is None else (ndarray(view, self._memory), ...)
        call("ndarray.__setitem__", assign, target, _checked(index), value)

    def __len__(self):
        return len(self._cells)

    def __matmul__(self, other):
        return matmul(self, other)

    def __rmatmul__(self, other):
        return matmul(other, self)

    def __array__(self, *args, **keywords):
        raise Violation("an implicit conversion to NumPy")


def _parts(index):
    return index if isinstance(index, tuple) else (index,)


def _is_basic(index):
    return not any(isinstance(part, ndarray | np.ndarray | list) for part in _parts(index))


def _checked(index):
    """The index with an ellipsis, so that a single cell is a view and no NumPy scalar."""
    parts = _parts(index)
    if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
        raise Violation("a boolean index synchronises")
    return parts if any(part is ... for part in parts) else (*parts, ...)


def _same_cells(a, b):
    return a.__array_interface__ == b.__array_interface__


def _method(name):
    def method(self, *args, **keywords):
        return call(f"ndarray.{name}", getattr(np.ndarray, name), self, *args, **keywords)

    return method


def _view(name):
    return property(lambda self: call(f"ndarray.{name}", operator.attrgetter(name), self))


def _operator(name, ufunc, reflected=False):
    def apply(*operands):
        return call(f"ndarray.{name}", ufunc, *(operands[::-1] if reflected else operands))

    return apply


def _in_place(name, ufunc):
    def apply(self, other):
        call(f"ndarray.{name}", lambda a, b: ufunc(a, b, out=a), self, other)
        machine.kernels.add((ufunc.__name__, "in place", self.dtype.char))
        use(name, self, *([other] if isinstance(other, ndarray) else []))
        machine.launch(name, 0)
        return self

    return apply


_ARITHMETIC = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
    "floordiv": np.floor_divide, "mod": np.mod,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
}  # fmt: skip
_OTHER_OPERATORS = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal, "neg": np.negative, "abs": np.abs, "invert": np.invert,
}  # fmt: skip

for _name, _ufunc in (_ARITHMETIC | _OTHER_OPERATORS).items():
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__", _ufunc))
for _name, _ufunc in _ARITHMETIC.items():
    setattr(ndarray, f"__r{_name}__", _operator(f"__r{_name}__", _ufunc, reflected=True))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__", _ufunc))
for _name in ("astype", "copy", "ravel", "reshape", "transpose", "view"):
    setattr(ndarray, _name, _method(_name))
for _name in ("T", "mT", "real"):
    setattr(ndarray, _name, _view(_name))
for _name in ("__bool__", "__int__", "__float__", "__complex__", "__index__", "item", "tolist"):
    setattr(ndarray, _name, synchronises(_name))
