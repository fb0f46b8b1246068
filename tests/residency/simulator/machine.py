"""The state of the simulated machine: its limits, what it has counted, and its streams."""

import math
from collections import Counter, defaultdict
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np


class Violation(AssertionError):
    """Something that would fail, wait or waste memory on a GPU."""


class Counts(NamedTuple):
    operations: int
    reads: int
    uploads: int

    def __sub__(self, earlier):
        return Counts(*(now - then for now, then in zip(self, earlier, strict=True)))


class Stream:
    """Work runs at once here, but each stream knows how much of the others' it has waited for."""

    def __init__(self, non_blocking=False):
        self.after = Counter()

    def wait_event(self, event):
        self.after |= event.after

    def synchronize(self):
        machine.host_waits_for(self.after)


class Event:
    def __init__(self, disable_timing=False):
        self.after = Counter()

    def record(self, stream=None):
        self.after = (stream or machine.stream).after.copy()

    def synchronize(self):
        machine.host_waits_for(self.after)


class Memory:
    """One allocation, shared by its views."""

    def __init__(self):
        self.device = machine.device
        # The pool hands out memory that work queued on the current stream may still be using.
        self.stream, self.tick = machine.stream, machine.stream.after[machine.stream]

    def use(self, stream):
        if self.device != machine.device:
            raise Violation(
                f"an array of GPU {self.device} is used while {machine.device} is current"
            )
        if self.tick > max(stream.after[self.stream], machine.finished[self.stream]):
            raise Violation("a race: a stream uses a device buffer before another is done with it")
        stream.after[stream] += 1
        self.stream, self.tick = stream, stream.after[stream]


class Upload(NamedTuple):
    """An asynchronous copy that the host has not yet waited for."""

    stream: Stream
    tick: int
    source: np.ndarray
    sent: bytes


class Machine:
    vocabulary = defaultdict(set)  # noqa: RUF012
    """Every name of CuPy that was ever called, with its keywords."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.gpus, self.device, self.libraries_missing = 2, 0, False
        self.free_bytes, self.pool_idle, self.pool_used, self.pool_limit = 2**34, 0, 0, 0
        self.copy_limit = math.inf  # the cells of a copy or a temporary
        self.call_limit = 2**31  # the cells of an operand
        self.eigh_limit = 2**20  # the matrices of one call
        self.operations, self.reads, self.uploads = 0, [], []
        self.kernels = set()  # what CuPy would compile: one for each operation and its types
        self.cells_read = 0
        self.refusing_transfers = False
        self.streams, self.finished, self.in_flight = defaultdict(Stream), Counter(), []

    @property
    def stream(self):
        return self.streams[self.device]

    @property
    def counts(self):
        return Counts(self.operations, len(self.reads), len(self.uploads))

    @contextmanager
    def sealed(self):
        """Refuse transfers in both directions."""
        before, self.refusing_transfers = self.refusing_transfers, True
        try:
            yield
        finally:
            self.refusing_transfers = before

    def launch(self, name, cells):
        """Count an operation that makes a new array of `cells` cells."""
        if cells >= self.copy_limit:
            raise Violation(f"{name} makes a copy of {cells} cells")
        self.operations += 1

    def transfer(self, log, array):
        if self.refusing_transfers:
            raise Violation(f"{'a read' if log is self.reads else 'an upload'} inside a step")
        log.append(array.nbytes)

    def host_waits_for(self, work):
        if any(upload.source.tobytes() != upload.sent for upload in self.in_flight):
            raise Violation("a race: the host overwrote a buffer that was being uploaded")
        self.finished |= work
        self.in_flight = [u for u in self.in_flight if u.tick > self.finished[u.stream]]


machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __enter__(self):
        self._previous, machine.device = machine.device, self.id
        return self

    def __exit__(self, *exception):
        machine.device = self._previous
