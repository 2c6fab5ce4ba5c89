"""Runs that were made before a calibration began, and that it may learn from."""

from __future__ import annotations

import csv
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._storage.calibration_output import Runs
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter.calibration._priors import Prior
from dafilter.calibration._queue import rows_of_numbers

_FARTHEST = 7.5  # of the prior's deviations, on the latent scale


def earlier_runs(source: Any, prior: Prior, outputs: int) -> tuple[Runs, Array]:
    """Those that the prior allows, and their latent members."""
    values, predicted = _read(source, prior)
    if values.ndim != 2 or predicted.shape != (len(values), outputs) or len(values.T) != prior.size:
        raise InputError(
            f"The earlier runs have parameters {values.shape} and predictions {predicted.shape}. Give "
            f"each run {prior.size} parameter(s), and {outputs} prediction(s): one for each datum."
        )
    latent = _latent_of(values, prior)
    is_allowed = np.isclose(prior.values(latent), values, 1e-6, 1e-9 * values.std(axis=0)).all(1)
    if not is_allowed.any():
        raise InputError("No earlier run lies within the prior. Check their order and their units.")
    if not is_allowed.all():
        message = f"{(~is_allowed).sum()} earlier run(s) lie outside the prior, and are left out."
        warnings.warn(message, DafilterWarning, stacklevel=2)
    count = int(is_allowed.sum())
    runs = Runs(values[is_allowed], predicted[is_allowed], np.zeros(count, np.int32), [""] * count)
    return runs, latent[is_allowed]


def _read(source: Any, prior: Prior) -> tuple[Array, Array]:
    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path of the earlier runs.")
        if path.suffix.lower() == ".csv":
            return _of_table(path, prior)
        with open_netcdf(path) as result:
            return _read(result, prior)
    if "run_parameters" in getattr(source, "data_vars", ()):
        values = source.run_parameters.values
        if prior.names is not None and "parameter" in source.coords:
            values = values[:, _columns(source.parameter.values.tolist(), prior)]
        return values, source.run_predictions.values
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise InputError(
            "Give the earlier runs as a calibration's result, as a .csv file, or as the pair "
            "(parameters, predictions)."
        )
    return as_floats(source[0], "The earlier parameters"), as_floats(source[1], "Their predictions")


def _of_table(path: Path, prior: Prior) -> tuple[Array, Array]:
    """The columns that are not named after a parameter, or `run`, are the predictions."""
    with open(path, encoding="utf-8-sig", newline="") as file:
        header = [name.strip() for name in next(csv.reader(file), [])]
    columns = _columns(header, prior)
    rows = rows_of_numbers(path)
    if wrong := [line for line, cells in rows if len(cells) != len(header)]:
        raise InputError(f"Line {wrong[0]} of {path} is not as long as its header. Correct it.")
    table = np.array([cells for _, cells in rows]).reshape(-1, len(header))
    others = [k for k, name in enumerate(header) if k not in columns and name not in ("run", "")]
    return table[:, columns], table[:, others]


def _columns(names: list[str], prior: Prior) -> list[int]:
    wanted = prior.names or [f"x[{k}]" for k in range(prior.size)]
    if lacking := [name for name in wanted if name not in names]:
        raise InputError(f"The earlier runs lack the parameter {listing(lacking, 4)}. Add it.")
    return [names.index(name) for name in wanted]


def _latent_of(values: Array, prior: Prior) -> Array:
    """By bisection, since each parameter rises with its own latent value."""
    assert prior.root is not None
    reach = _FARTHEST * np.linalg.norm(prior.root, axis=0)
    latent = np.tile(prior.mean, (len(values), 1))
    for _ in range(55):
        reach = reach / 2
        latent += np.where(prior.values(latent) < values, reach, -reach)
    return latent
