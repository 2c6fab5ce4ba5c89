"""Runs that were made before a calibration began, and that it may learn from."""

from __future__ import annotations

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._storage.calibration_output import Runs
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import Array, Mask, as_floats
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter.calibration._priors import Prior
from dafilter.calibration._queue import columns_for, header_of, rows_of_numbers
from dafilter.diagnostics._calibrated import names_of_data

_FARTHEST = 7.5  # of the prior's deviations, on the latent scale


def earlier_runs(
    source: Any, prior: Prior, is_fitted: Mask, names: list[str] | None
) -> tuple[Runs, Array]:
    """Those that the prior allows, and their latent members. `names` are those of today's outputs."""
    values, predicted, header = _read(source, prior)
    outputs = len(is_fitted)
    if names and header:
        columns = columns_for(names, header, is_fitted, "The table of earlier runs")
        predicted = np.where(columns < 0, np.nan, predicted[:, columns])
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


def _read(source: Any, prior: Prior) -> tuple[Array, Array, list[str] | None]:
    """The parameters, the predictions, and the names of those if they have any."""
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
        return values, source.run_predictions.values, names_of_data(source)
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise InputError(
            "Give the earlier runs as a calibration's result, as a .csv file, or as the pair "
            "(parameters, predictions)."
        )
    values = as_floats(source[0], "The earlier parameters")
    return values, as_floats(source[1], "Their predictions"), None


def _of_table(path: Path, prior: Prior) -> tuple[Array, Array, list[str]]:
    """The columns that are not named after a parameter, or `run`, are the predictions."""
    header = header_of(path)
    columns = _columns(header, prior)
    rows = rows_of_numbers(path)
    if wrong := [line for line, cells in rows if len(cells) != len(header)]:
        raise InputError(f"Line {wrong[0]} of {path} is not as long as its header. Correct it.")
    table = np.array([cells for _, cells in rows]).reshape(-1, len(header))
    others = [k for k, name in enumerate(header) if k not in columns and name not in ("run", "")]
    return table[:, columns], table[:, others], [header[k] for k in others]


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
