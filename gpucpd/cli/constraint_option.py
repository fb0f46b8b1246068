"""`--constraint KIND:MODE[:MORE]`."""

from argparse import ArgumentTypeError
from pathlib import Path
from typing import NamedTuple

from gpucpd.api.constraint_list import KINDS

FORMS = (
    "unimodal:MODE, orthogonal:MODE, simplex:MODE, smooth:MODE:STRENGTH, l1:MODE:STRENGTH, "
    "symmetric:MODE,MODE or known:MODE:FILE"
)


class Asked(NamedTuple):
    """Its modes are words until the tensor is read."""

    kind: str
    modes: str
    strength: float | None = None
    file: Path | None = None

    def __str__(self) -> str:
        return ":".join(str(part) for part in self if part is not None)


def parse(text: str) -> Asked:
    kind, _, rest = text.partition(":")
    kind = kind.lower()
    try:
        if kind in ("smooth", "l1"):
            modes, _, strength = rest.rpartition(":")
            asked = Asked(kind, modes, float(strength))
        elif kind == "known":
            modes, file = rest.split(":", 1)
            asked = Asked(kind, modes, file=Path(file).expanduser())
        else:
            asked = Asked(kind, rest)
        if kind in KINDS and asked.modes:
            return asked
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected {FORMS}, not {text!r}")
