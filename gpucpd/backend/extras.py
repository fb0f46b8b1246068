"""Optional packages, imported where they are used."""

import importlib
from types import ModuleType


def install_command(extra: str) -> str:
    """The command that adds an extra, run in a clone of the project."""
    return f'pip install ".[{extra}]"'


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra gpucpd[{extra}]: "
            f"run `{install_command(extra)}` in a clone of gpucpd, or `pip install {package}`"
        ) from error
