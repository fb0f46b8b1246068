"""The folder of `--out`: checked before the work, and then written whole or not at all."""

import itertools
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpucpd.cli import console
from gpucpd.io.formats.samples import sample_files
from gpucpd.io.source import is_pattern

_DPI = 150


class Folder:
    """Where the files in `names` will go. `stale` are earlier results that they supersede."""

    def __init__(
        self, options: Namespace, names: Collection[str], stale: Collection[str] = ()
    ) -> None:
        self.path: Path = options.out
        self.overwrite: bool = options.overwrite
        self.inputs = input_files(options)
        self.names = list(dict.fromkeys([*names, *stale]))
        self._earlier_results()
        home = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        with self._blamed(), tempfile.TemporaryFile(dir=home):
            pass

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A folder to write into, whose files take their places once all are complete."""
        with self._blamed():
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.path) as scratch:
                new, old = Path(scratch, "new"), Path(scratch, "old")
                new.mkdir()
                old.mkdir()
                yield new
                # Asked again, since another run may have ended here in the meantime.
                moves = [(path, old / path.name) for path in self._earlier_results()]
                _move_all(moves + [(path, self.path / path.name) for path in new.iterdir()])

    def _earlier_results(self) -> list[Path]:
        earlier = [self.path / name for name in self.names if os.path.lexists(self.path / name)]
        for path in earlier:
            if path.is_dir() or (path.exists() and any(map(path.samefile, self.inputs))):
                what = "a folder" if path.is_dir() else "an input file"
                raise ValueError(f"a result would replace {path}, {what}; choose another --out")
        if earlier and not self.overwrite:
            raise ValueError(f"{earlier[0]} exists; pass --overwrite, or choose another --out")
        return earlier

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise OSError(
                f"cannot write to {self.path}: {cause}; any earlier results are unchanged"
            ) from error


def input_files(options: Namespace) -> list[Path]:
    """Every file that the command reads."""
    named = [options.file, options.mask, options.cell_weights]
    named += [getattr(options, "model", None)]
    named += [asked.file for asked in options.constraint or ()]
    if (init := getattr(options, "init", None)) not in (None, "random"):
        named.append(Path(init).expanduser())
    files: list[Path] = []
    for path in filter(None, named):
        files += sample_files(path) if path.is_dir() or is_pattern(path) else [path]
    return [file for file in files if file.exists()]


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename every file, or none."""
    done = []
    try:
        for source, target in moves:
            done.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(done):
            if not os.path.lexists(source):
                target.replace(source)
        raise


def save_plots(folder: Path, subject: object, plots: dict[str, Callable[[Any], Any]]) -> None:
    """A picture that cannot be drawn is no reason to lose the numbers."""
    for name, plot in plots.items():
        try:
            plot(subject).savefig(folder / name, dpi=_DPI)
        except ImportError as error:
            console.note(f"note: no plots were written: {error}")
            return
        except (ValueError, OverflowError) as error:
            console.note(f"warning: {name} could not be drawn: {error}")


def fresh_file(stem: str, suffix: str) -> Path:
    """Claim an unused name in the current directory."""
    for number in itertools.count(1):
        path = Path(f"{stem}{suffix}" if number == 1 else f"{stem}-{number}{suffix}")
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        break
    return path
