"""The command line: arguments, reports and exit codes."""

import importlib
from collections.abc import Sequence

from gpucpd.cli import console
from gpucpd.cli.arguments import parser
from gpucpd.cli.console import Exit, UsageError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Whatever goes wrong is told in one line."""
    try:
        with console.one_line_warnings():
            options = parser().parse_args(argv)
            # Each command is the module of its name, imported only when it is asked for.
            return int(importlib.import_module(f"gpucpd.cli.{options.command}").run(options))
    except SystemExit as done:  # argparse has printed the help or the version
        return int(done.code or 0)
    except BrokenPipeError:
        return int(Exit.CLOSED_PIPE)
    except KeyboardInterrupt:
        console.note("interrupted")
        return int(Exit.INTERRUPTED)
    except Exception as error:
        console.note(f"error: {console.explained(error)}")
        return int(Exit.USAGE if isinstance(error, UsageError) else Exit.FAILED)
