"""A model as the files of `--out`."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from gpucpd.cli.folder import Folder
from gpucpd.io.export import table_names, write_mat, write_tables
from gpucpd.model.labels import Labels
from gpucpd.model.result import CPResult, load_result

MODEL, _MATLAB = "model.npz", "model.mat"


def model_folder(options: Namespace, labels: Labels, others: Collection[str]) -> Folder:
    """An earlier model's tables go with it, also where its modes had other names."""
    try:
        earlier = load_result(options.out / MODEL)
        stale = table_names((earlier.labels or Labels.unnamed(len(earlier.factors))).dims)
    except (OSError, ValueError):
        stale = []
    return Folder(options, [MODEL, _MATLAB, *table_names(labels.dims), *others], stale)


def write_model(folder: Path, result: CPResult) -> None:
    result.save(folder / MODEL)
    write_tables(folder, result.weights, result.factors, result.labels)
    write_mat(folder / _MATLAB, result.weights, result.factors, result.labels, result.rel_error)
