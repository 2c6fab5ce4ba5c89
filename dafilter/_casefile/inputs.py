"""A case's model, prior and observations, from their tables."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._casefile import schema
from dafilter._casefile.components import build
from dafilter._casefile.priors import distribution_of
from dafilter._casefile.unused import warn_if_stated, warn_of_keys
from dafilter._core.compound_laws import LawLike, as_error_law
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, has_auto
from dafilter._core.forcing import time_zone_of
from dafilter._core.model import ForecastModel, is_stored
from dafilter._core.operator import ObservationOperator
from dafilter._core.step import AnalysisStep
from dafilter._driver.ahead.outlook import Outlook, outlook_of
from dafilter._driver.known_series import forcing_of
from dafilter._driver.priors import gaussian_ensemble, snapshots
from dafilter._driver.schedule import Part
from dafilter._driver.twin import twin_parts
from dafilter._forecasting.correction.corrected import Corrected
from dafilter._numerics.covariance import Covariance
from dafilter._series.observations import Observations, provenance_of, with_error
from dafilter._state.estimation import Estimating, has_noise
from dafilter._state.identity_model import outline_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, as_count, as_vector
from dafilter._support.capacity import require_room_for_ensemble
from dafilter._support.clock import ASSUMED_UTC, UTC
from dafilter._support.errors import DafilterWarning, InputError, listing, require_known
from dafilter._support.labels import axis_order, folded, without_units
from dafilter._support.registry import find
from dafilter._support.settings import constructor_arguments
from dafilter._support.streams import stream
from dafilter.observations import (
    Censored,
    Gaussian,
    Identity,
    Named,
    Periodic,
    merge,
    read_ensemble,
    read_forcing,
    read_observations,
)
from dafilter.observations._interpolate import interpolation_for
from dafilter.observations._read import READER_KEYS
from dafilter.observations._readers.options import FOUND, as_list

_AUTO_ERROR = 'To learn the error, write error = { name = "gaussian", variance = "auto" }.'
_VALUES_IN_A_PART = 50_000
_OF_ANY_SERIES = {"outlier_threshold", "withhold", "skip_undefined", "localisation", "updates"}
_OF_A_TWIN = {*_OF_ANY_SERIES, "lower_limit", "upper_limit", "span", "statistic"}


def model_of(case: schema.Case, folder: Path) -> ForecastModel:
    """The model as it is configured, which is also what makes a twin experiment's truth."""
    if case.model is None:
        raise InputError("The case lacks [model]. Add it.")
    keys = {key: x for key, x in case.model.model_dump().items() if key != "correction"}
    table = case.model if _takes_correction(case.model, folder) else schema.Component(**keys)
    model: ForecastModel = build("model", table, folder)
    if forcing := case.forcing:
        keys = forcing.model_dump(exclude={"file"}, exclude_none=True)
        try:
            model.forcing = read_forcing(folder / forcing.file, **keys)
        except InputError as error:  # [observations] may read the same file, with the same keys
            raise InputError(f"In [forcing]: {error}") from error.__cause__
    noise = getattr(model, "noise", 0)
    if "noise_length" in (case.model.model_extra or {}) and not (has_auto(noise) or np.any(noise)):
        warn_of_keys(["model.noise_length"], "without `noise`")
    require_room_for_ensemble(case.prior.members or 2, as_count(model.size, "The model's size"))
    Layout(model)
    return model


def _takes_correction(table: schema.Component, folder: Path) -> bool:
    """Whether the model has an argument or a parameter of that name itself."""
    if "correction" not in (table.model_extra or {}):
        return False
    found = find("model", table.name, folder)
    own = [*constructor_arguments(found)] if isinstance(found, type) else []
    return "correction" in [*own, *getattr(found, "parameters", ())]


def with_correction(model: ForecastModel, case: schema.Case, folder: Path) -> ForecastModel:
    """`correction` is true, or names a result that has one. A twin's truth never gets it."""
    assert case.model is not None
    correction = (case.model.model_extra or {}).get("correction", False)
    if correction is False or _takes_correction(case.model, folder):
        return model
    is_word = isinstance(correction, str) and correction.lower() in ("auto", "true", "false")
    if is_word or not isinstance(correction, bool | str):
        raise InputError(
            f"model.correction must be true, or a result's file; not {correction!r:.40}."
        )
    return Corrected(model, folder / correction if isinstance(correction, str) else None)


def with_parameters(model: ForecastModel, case: schema.Case) -> ForecastModel:
    if not case.parameters:
        return model
    given = case.parameters.keys() & ((case.model and case.model.model_extra) or {})
    if given and case.twin is None:  # in a twin experiment it is the true value
        message = f"{listing(sorted(given))} is estimated, so its value in [model] is not used."
        warnings.warn(f"{message} Remove one of the two.", DafilterWarning, stacklevel=2)
    drift = {name: table.drift for name, table in case.parameters.items()}
    return Estimating(
        model, drift=drift, sensors=distributions_of(case)
    )  # the run checks their use


def distributions_of(case: schema.Case) -> dict[str, Any]:
    return {name: distribution_of(name, table) for name, table in case.parameters.items()}


def filter_of(table: schema.Component, model: ForecastModel, folder: Path) -> AnalysisStep:
    if table.name == "enoi" and isinstance(file := (table.model_extra or {}).get("static"), str):
        static = read_ensemble(folder / file, model)
        table = schema.Component(name=table.name, **(table.model_extra or {}) | {"static": static})
    return build("filter", table, folder)


def _law_of(
    table: schema.Observed, parameters: Collection[str], folder: Path, otherwise: ErrorLaw | None
) -> LawLike | None:
    """A setting may name an estimated parameter or a series of the forcing, or list such names."""
    error, law = table.error, otherwise
    if error is not None:
        if has_auto(error.name):
            raise InputError(_AUTO_ERROR)
        given = error.model_extra or {}
        named = {
            key: x
            for key, x in given.items()
            if any(isinstance(name, str) and name in parameters for name in as_list(x))
        }

        def made(p: Any) -> ErrorLaw:
            values = {key: _looked_up(setting, p) for key, setting in named.items()}
            return build("error law", error.model_copy(update=values), folder)

        try:
            law = as_error_law(made) if named else build("error law", error, folder)
        except InputError as refusal:
            if "auto" in str(refusal) and any(has_auto(x) for x in given.values()):
                raise InputError(
                    f"{refusal} A run cannot learn this setting. Give a number, or the name of an "
                    "estimated parameter."
                ) from refusal
            if parameters and any(isinstance(x, str) for x in given.values()):
                raise InputError(
                    f"{refusal} A name must be one of {listing(parameters)}."
                ) from refusal
            raise
    return law if law is None or table.period is None else Periodic(law, table.period)


def _looked_up(setting: Any, p: Any) -> Any:
    if isinstance(setting, list):
        return [_looked_up(entry, p) for entry in setting]
    return float(p[setting]) if isinstance(setting, str) else setting


def _names_for_laws(case: schema.Case, model: ForecastModel | None) -> list[str]:
    forcing = None if model is None else forcing_of(model)
    return [*case.parameters, *(forcing.series if forcing else ())]


def prior_of(table: schema.Prior, model: ForecastModel, folder: Path, seed: int) -> Ensemble:
    if table.file is not None:
        if table.mean is not None or table.variance is not None:
            raise InputError("[prior] takes a file, or a mean and a variance, but not both.")
        drawing = "method", "log", "spin_up", "spacing", "length"
        warn_if_stated(table, "prior", drawing, "on members from a file")
        file = folder / table.file
        return read_ensemble(file, model, variables=table.variables, members=table.members)
    warn_if_stated(table, "prior", ["variables"], "without prior.file")
    if table.mean is None and model.initial_state is not None:
        table.mean = as_vector(model.initial_state, "initial_state", model.size).tolist()
    if table.mean is None or table.variance is None or table.members is None:
        lacking = [key for key in ("mean", "variance", "members") if getattr(table, key) is None]
        raise InputError(f"[prior] lacks {listing(lacking)}. Add that, or give a file instead.")
    mean = as_vector(table.mean, "prior.mean", model.size)
    drawn = gaussian_ensemble(
        mean,
        table.variance,
        table.members,
        method=table.method,
        seed=seed,
        length=table.length,
        model=model,
    )
    drawn = Ensemble(np.exp(drawn.members)) if table.log else drawn
    if table.spin_up is None and table.spacing is None:
        return drawn
    if table.spacing is None or model.forcing is not None:
        raise InputError(
            "A prior of snapshots needs `spacing` beside `spin_up`, and a model without forcing."
        )
    times = (table.spin_up or 0.0) + table.spacing * np.arange(1, table.members + 1)
    return Ensemble(snapshots(model, drawn.members[0], times, stream(seed, "prior", 1)))


def observations_of(case: schema.Case, model: ForecastModel | None, folder: Path) -> Observations:
    names = _names_for_laws(case, model)
    kinds = [series_of(table, names, model, folder) for table in case.observations]
    if kinds[0].clock is None:
        _warn_of_origin(case)
    _warn_of_assumed_zones(case, model, kinds)
    return kinds[0] if len(kinds) == 1 else merge(kinds)


def _warn_of_assumed_zones(
    case: schema.Case, model: ForecastModel | None, kinds: list[Observations]
) -> None:
    """Where one file holds local times, another that states no zone may well hold them too."""
    zones = [
        (f"[observations] ({table.file})", provenance_of(kind).time_zone)
        for table, kind in zip(case.observations, kinds, strict=True)
    ]
    if case.forcing is not None and model is not None and model.forcing is not None:
        zones.append((f"[forcing] ({case.forcing.file})", time_zone_of(model.forcing)))
    local = [(table, zone) for table, zone in zones if zone not in (UTC, ASSUMED_UTC)]
    if not local:
        return
    local_table, local_zone = local[0]
    for table, zone in zones:
        if zone == ASSUMED_UTC:
            warnings.warn(
                f"The dates of {table} state no zone and are read as UTC, but those of "
                f"{local_table} are in {local_zone}. Give the first its own `time_zone`; if UTC is "
                'right, time_zone = "UTC".',
                DafilterWarning,
                stacklevel=2,
            )


def _warn_of_origin(case: schema.Case) -> None:
    if case.model is not None and "time_origin" in (case.model.model_extra or {}):
        warn_of_keys(["model.time_origin"], "where times are numbers, which are model time already")


def series_of(
    table: schema.Observed, parameters: Collection[str], model: ForecastModel | None, folder: Path
) -> Observations:
    series = read_series(table, parameters, model, folder)
    return with_operator(series, table, model, folder)


def is_interpolated(table: schema.Observed, model: ForecastModel | None) -> bool:
    """Whether a field is interpolated to the positions that the file has."""
    if table.operator is None:
        return model is not None and is_stored(model) and not isinstance(table.columns, dict)
    return table.operator.name == "interpolate" and "positions" not in (
        table.operator.model_extra or {}
    )


def read_series(
    table: schema.Observed, parameters: Collection[str], model: ForecastModel | None, folder: Path
) -> Observations:
    """With its error law, and with no operator but one that the file may bring."""
    if table.file is None:
        raise InputError("The case has nothing to assimilate. Add observations.file or [twin].")
    keys = table.model_dump(include=set(READER_KEYS), exclude_none=True)
    if isinstance(table.columns, dict):
        keys["columns"] = list(table.columns.values())
    if (
        model
        and isinstance(axes := table.position, list)
        and (order := axis_order(axes, outline_of(model).axes))
    ):
        keys["position"] = [axes[k] for k in order]
    if is_interpolated(table, model):
        keys.setdefault("position", FOUND)
    # A file's own errors are read unasked only if there is no law, so a stand-in says that there is.
    stand_in = None if table.error is None else Gaussian(1.0)
    series = read_observations(folder / table.file, error=stand_in, **keys)
    error = _law_of(table, parameters, folder, series.error)
    if error is None:
        raise InputError(
            f'How accurate is {table.file}? Add error = {{ name = "gaussian", variance = ... }} '
            "to [observations], or name a column with error_sd."
        )
    return with_error(series, error)


def with_operator(
    series: Observations, table: schema.Observed, model: ForecastModel | None, folder: Path
) -> Observations:
    operator = _operator_of(table, series, model, folder)
    if operator.positions is None and table.thin is None and table.average is None:
        reason = "unless the operator takes the sensors' positions, as `interpolate` does"
        warn_if_stated(table, "observations", ["position"], reason)
    assert series.error is not None
    return series.using(operator, series.error)


def _operator_of(
    table: schema.Observed, series: Observations, model: ForecastModel | None, folder: Path
) -> ObservationOperator:
    if model is None:
        if table.operator is None:
            raise InputError(
                "The case lacks [model]. Add it, or name the simulator as the `operator`."
            )
        return build("operator", table.operator, folder)
    if isinstance(table.columns, dict):
        if table.operator is not None:
            raise InputError("With an operator, list `columns` in its order, as in ['a', 'b'].")
        return Named(model, list(table.columns))
    if table.operator is not None:
        operator, given = table.operator, table.operator.model_extra or {}
        if operator.name == "interpolate" and given.keys() <= {"field"}:
            try:
                return interpolation_for(series, model, given.get("field"))
            except InputError as error:
                raise InputError(f"{table.file}: {error}") from None
        offered = {"model": model, "positions": series.positions, "names": series.names}
        return build("operator", operator, folder, offered)
    if found := series.operator or _by_name(model, series.names or []):
        return found
    if series.size != model.size:
        raise InputError(
            f"What do the sensors {listing(series.names or ())} measure? Map components to them, "
            'as in columns = { component = "column" }, or give an `operator`.'
        )
    return Identity()


def _by_name(model: ForecastModel, sensors: list[str]) -> Named | None:
    """Sensors that are named after components observe those, whatever the order of the file."""
    known = {folded(name): name for name, n in Counter(Layout(model).names).items() if n == 1}
    matches = [known.get(folded(without_units(sensor)), "") for sensor in sensors]
    return Named(model, matches) if all(matches) else None


def twin_of(
    case: schema.Case,
    model: ForecastModel,
    start: Any,
    folder: Path,
    time: float,
    seed: int,
    length: int = 0,
) -> Iterator[Part]:
    """In parts of `length` cycles, or of a size that suits the model."""
    twin, (table, *others) = case.twin, case.observations
    assert twin is not None
    if others or table.file is not None or table.error is None:
        raise InputError(
            "[twin] needs one [observations] table, with an error and without a file. "
            "For real data, remove [twin]."
        )
    operator = Identity()
    if table.operator is not None:
        operator = build("operator", table.operator, folder, {"model": model})
    error = _law_of(table, _names_for_laws(case, model), folder, None)
    assert error is not None
    if table.lower_limit is not None or table.upper_limit is not None:
        limits = {"lower": table.lower_limit, "upper": table.upper_limit}
        error = Censored(error, **{key: x for key, x in limits.items() if x is not None})  # type: ignore[arg-type]
    if isinstance(table.span, str):
        raise InputError("In a twin experiment, `span` is a number: a length of model time.")
    spanning: dict[str, Any] = {"span": table.span, "statistic": table.statistic}
    of_truth = [name for name in case.parameters if name in model.parameters]
    if case.calibration.likelihood != "filter":  # where a prior may also be of the noise
        require_known(
            "parameter of the model, which makes the truth:", case.parameters, model.parameters
        )
    of_files = [key for key in READER_KEYS if key not in _OF_A_TWIN]
    warn_if_stated(table, "observations", of_files, "in a twin experiment, which reads no file")
    _warn_of_origin(case)
    if twin.model_noise and not has_noise(model):
        warn_of_keys(["twin.model_noise"], "on a model that declares no noise")
    if table.span is not None:  # a span may reach from one part into the next
        length = twin.cycles
    length = length or max(1, _VALUES_IN_A_PART // model.size)
    stretches = (
        time + twin.interval * (1 + np.arange(first, min(first + length, twin.cycles)))
        for first in range(0, twin.cycles, length)
    )
    tracks = stream(seed, "observations", 1)
    true_values = [model.parameters[name] for name in of_truth]
    parts = twin_parts(
        model,
        operator,
        error,
        start,
        stretches,
        time,
        twin.model_noise,
        seed,
        table.span,
        table.statistic,
    )
    for part in parts:
        keys = table.model_dump(include=_OF_ANY_SERIES, exclude_none=True) | spanning
        seen = part.observations
        values, size = seen.values, seen.size
        if twin.sensors is not None and twin.sensors < size:
            offsets = tracks.integers(size // twin.sensors, size=(len(values), 1))
            keys["sensors"] = size * np.arange(twin.sensors) // twin.sensors + offsets
            values, keys["names"] = np.take_along_axis(values, keys["sensors"], 1), [""] * size
        seen = Observations(seen.times, values, seen.operator, seen.error, **keys)
        seen.start = time
        truth = np.hstack([part.truth, np.tile(true_values, (len(part.truth), 1))])
        yield Part(seen, truth)


def forecasts_of(table: schema.Forecast | None, end: float) -> tuple[Array, Outlook]:
    """The times of the free forecast after `end`, and what is to be forecast from each analysis."""
    if table is None:
        return np.zeros(0), outlook_of(None, None, 1, False, False)
    lacking = [key for key in ("interval", "cycles") if getattr(table, key) is None]
    if len(lacking) == 1 or (lacking and table.leads is None):
        other = ", or give forecast.leads" if len(lacking) == 2 else ""
        raise InputError(f"The case lacks forecast.{lacking[0]}. Add it{other}.")
    beyond = end + (table.interval or 0.0) * np.arange(1, (table.cycles or 0) + 1)
    every = table.every or 1
    return beyond, outlook_of(table.leads, table.quantiles, every, bool(table.members), not lacking)


def true_start(table: schema.Prior, model: ForecastModel, prior: Ensemble, seed: int) -> Array:
    """A draw from the prior. That from a mean and a variance does not depend on the members."""
    rng, (n, d) = stream(seed, "start"), prior.members.shape
    if table.spacing is not None:  # half-way between two members, so that it is as typical as they
        return snapshots(
            model, prior.members[rng.integers(n - 1)], np.array([table.spacing / 2]), rng
        )[0]
    if table.mean is None or table.variance is None:
        return prior.mean + rng.standard_normal(n) @ (prior.members - prior.mean) / np.sqrt(n - 1)
    white = rng.standard_normal((d,))
    if table.length is not None:
        white = Layout(model).random_field(table.length).draw(1, rng)[0]
    draw = np.asarray(table.mean) + Covariance(table.variance, "variance").colour(white)
    return np.exp(draw) if table.log else draw
