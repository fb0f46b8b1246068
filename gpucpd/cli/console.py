"""Results on standard output; notes, warnings and errors on standard error, a line each."""

import enum
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class Exit(enum.IntEnum):
    """The last two are 128 plus the signal's number, as a shell reports them."""

    OK = 0
    FAILED = 1
    USAGE = 2
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class UsageError(ValueError):
    """The arguments are wrong, whatever the files hold."""


def say(*lines: str) -> None:
    for line in lines:
        _write(sys.stdout, line)


def say_fields(fields: Mapping[str, object]) -> None:
    width = max(map(len, fields))
    say(*(f"{name:<{width}}  {value}" for name, value in fields.items()))


def say_json(record: Mapping[str, Any]) -> None:
    """One line of strict JSON, in which a number that is not finite is null."""
    say(json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None)))


def note(message: str) -> None:
    # A fit is not given up because nobody listens to its notes.
    with suppress(OSError):
        _write(sys.stderr, "gpucpd: " + " ".join(message.splitlines()))


def pass_on(notes: Iterable[str], options: Namespace) -> None:
    if not options.quiet:
        for each in notes:
            note(f"note: {each}")


def shows_progress(options: Namespace) -> bool:
    """A bar is for a person at a terminal; in a log it is clutter."""
    return not options.quiet and sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        yield


@contextmanager
def noted_warnings(aloud: bool = True) -> Iterator[list[str]]:
    """The messages of the warnings given within."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def noted(message: Warning | str, *arguments: Any, **options: Any) -> None:
            messages.append(str(message))
            if aloud:
                show(message, *arguments, **options)

        warnings.showwarning = noted
        if not aloud:
            warnings.simplefilter("always")
        yield messages


def explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}; set a lower --memory-limit, or lower the rank"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"


def _write(stream: TextIO | None, line: str) -> None:
    if stream is None:
        return
    # Names come from files: a control character in one must not reach the terminal.
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = stream.encoding or "utf-8"
    if not "×".encode(encoding, "ignore"):
        line = line.replace("×", "x")
    try:
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Python flushes again as it exits, and would report the same failure with a traceback.
        with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
