"""The tables and keys of a case file."""

import datetime
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dafilter._support.errors import InputError, unknown

DEFAULT_FILTER = "anchored"
_EXAMPLES = {
    "error": '{ name = "gaussian", variance = 1.0 }',
    "operator": '{ name = "subset", indices = [0, 2] }',
}

Numbers = float | list[float]
Variance = float | list[float] | list[list[float]]
Names = str | list[str]
Columns = str | int | list[str | int]  # by name, or by number from 0
Fills = list[float | str] | float | str
When = float | str | datetime.datetime | datetime.date


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )


AnyTable = TypeVar("AnyTable", bound=Table)


class Component(Table):
    """A class by its name; the other keys are its arguments, which it checks itself."""

    model_config = ConfigDict(extra="allow")
    name: str


def _as_table(component: Any) -> Any:
    return {"name": component} if isinstance(component, str) else component


Named = Annotated[Component, BeforeValidator(_as_table)]


class ModelAttributes(Table):
    """The keys of [model] that describe the state of any model."""

    model_config = ConfigDict(allow_inf_nan=True)
    names: list[str] | None = None
    units: Names | None = None
    bounds: list[float] | dict[str, list[float]] | None = None
    log_transform: bool | list[str | int] = False
    positions: list[float] | list[list[float]] | None = None
    periodic_range: dict[str, list[float]] | None = None
    constant_sum: dict[str, float] | None = None
    whole_numbers: bool | list[str | int] = False
    output_names: list[str] = []
    noise_length: float | dict[str, float] | None = None
    time_origin: str | datetime.datetime | datetime.date | None = None


class Prior(Table):
    """The initial ensemble.

    Attributes:
        mean: a number or a list. By default the model's `initial_state`.
        variance: a number, a list or a matrix.
        members: N, at least 2.
        method: "random", or "sobol" for evenly spread members.
        log: the mean and the variance are those of the logarithms.
        spin_up, spacing: the members are snapshots of one long run, `spacing` apart, after
            `spin_up`. That run starts from a draw, and a twin's truth lies half-way between two
            snapshots.
        length: makes each field smooth: the correlation at a distance r is exp(−r² / 2 length²). It
            may be a table by direction, like a localisation.
        file, variables: read the members from these variables of a file instead.
        time: when the prior holds. By default 0 in a twin experiment, the date of a `file` that is
            a result, or else the first observation's time, or the start of its span. A date is in UTC
            unless it has an offset.
    """

    mean: Numbers | None = None
    variance: Variance | None = None
    members: int | None = Field(None, ge=2)
    method: Literal["random", "sobol"] = "random"
    log: bool = False
    spin_up: float | None = Field(None, ge=0)
    spacing: float | None = Field(None, gt=0)
    length: float | dict[str, float] | None = None
    file: str | None = None
    variables: Names | None = None
    time: When | None = None


class Parameter(Table):
    """One parameter that is estimated.

    Attributes:
        prior: "uniform", "loguniform", "triangular", "normal", "lognormal", "gamma", "beta",
            "exponential", "halfnormal" or "halfcauchy".
        low, high: the ends of the first three. They may also cut a normal prior off, or stretch a beta
            prior, which otherwise lies between 0 and 1.
        mode: of a triangular prior.
        mean, sd: of a normal, gamma or beta prior. An exponential one has only the mean.
        scale: of a half-normal or half-Cauchy prior.
        correlation: with other parameters, as in { rate = 0.8 }. For priors that are not normal, it is
            that of their normal scores, such as the logarithms of log-normal ones.
        median, sigma: of a log-normal prior; `sigma` is the standard deviation of the logarithm.
        drift: the variance per unit of model time of a random walk. It acts on the logarithm or the
            logit of a bounded parameter.
    """

    prior: Literal[
        "uniform",
        "loguniform",
        "triangular",
        "normal",
        "lognormal",
        "gamma",
        "beta",
        "exponential",
        "halfnormal",
        "halfcauchy",
    ]
    low: float | None = None
    high: float | None = None
    mean: float | None = None
    sd: float | None = Field(None, gt=0)
    median: float | None = Field(None, gt=0)
    sigma: float | None = Field(None, gt=0)
    mode: float | None = None
    scale: float | None = Field(None, gt=0)
    correlation: dict[str, float] | None = None
    drift: float = Field(0.0, ge=0)


class DataFile(Table):
    time: Columns | None = None
    sensor: Columns | None = None
    value: str | int | None = None
    missing: Fills | dict[str, Fills] | None = None
    start: When | None = None
    end: When | None = None
    sheet: str | None = None
    select: dict[str, Any] | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    time_scale: float | None = None
    time_zone: str | None = None
    duplicates: str | None = None


class Observed(DataFile):
    """One kind of observation.

    Attributes:
        file: a table, netCDF or DART's obs_seq.
        operator: its name, or a table such as `{ name = "subset", indices = [0, 2] }`. By default
            sensors observe the components that they are named after, or else all in order.
        error: the law, such as `{ name = "gaussian", variance = 1.0 }`.
        columns: the columns, sensors or variables to read, or a table from the component that each
            observes to its name in the file.
        period: of readings that wrap round, such as 360; a number, or one for each sensor.
    """

    operator: Named | None = None
    error: Named | None = None
    file: str | None = None
    columns: Columns | dict[str, str | int] | None = None
    position: Columns | None = None
    error_sd: Columns | float | None = None  # the reader explains what to do with a lone number
    error_variance: Columns | float | None = None
    time_unit: str | None = None
    outlier_threshold: float | None = Field(None, gt=0)
    span: float | str | None = None
    statistic: str | None = None
    stamp: str | None = None
    lower_limit: float | dict[str, float] | None = None
    upper_limit: float | dict[str, float] | None = None
    withhold: bool | int | float | str | list[str | int] | None = None
    skip_undefined: bool | None = None
    period: Numbers | None = None
    localisation: Any = None
    updates: Names | None = None
    thin: Numbers | None = None
    average: Numbers | None = None


class Forcing(DataFile):
    """Series that drive the model.

    Attributes:
        file: read like that of `[observations]`, with its time unit.
        columns: the series to read, or a table from the model's name for each to the file's.
        member: for an ensemble, the column or coordinate that says which member a value is of.
    """

    file: str
    columns: Columns | dict[str, str | int] | None = None
    interpolation: str = "linear"
    perturb: dict[str, Any] | None = None
    member: str | None = None
    known_ahead: bool = False


class Twin(Table):
    """A made-up truth, and observations of it.

    Attributes:
        interval: the model time between observations.
        cycles: how many there are.
        burn_in: cycles left out of the scores. A run that ends within them is scored whole.
        start: the true start. By default a draw from the prior.
        model_noise: give the truth the model's noise too.
        sensors: observe only so many, evenly spread, with a new offset at each time.
    """

    interval: float = Field(gt=0)
    cycles: int = Field(ge=1)
    burn_in: int = Field(0, ge=0)
    start: Numbers | None = None
    model_noise: bool = False
    sensors: int | None = Field(None, ge=1)


class Forecast(Table):
    """Forecasts from every analysis, and a free forecast after the last observation.

    Attributes:
        leads: from each analysis, forecast so far ahead in model time.
        every: do so only from every n-th analysis.
        members: also store the members of those forecasts.
        quantiles: those to store of each forecast. By default 0.05, 0.25, 0.5, 0.75 and 0.95.
        interval: the model time between the rows of the free forecast.
        cycles: how many of those there are.
    """

    leads: Numbers | None = None
    every: int | None = Field(None, ge=1)
    members: bool | None = None
    quantiles: Numbers | None = None
    interval: float | None = Field(None, gt=0)
    cycles: int | None = Field(None, ge=1, le=10**7)


class Series(Table):
    """The same case for each of many places or tracks, which are filtered apart.

    Attributes:
        by: the column of the observations that names the series, and of the forcing if it has one.
        file: a table with that column and a row for each series. Its other columns set parameters
            and the prior.
    """

    by: str
    file: str | None = None


class Output(Table):
    """What is stored."""

    lag: int = Field(0, ge=0)
    ensembles: int | None = Field(None, ge=0)
    open_loop: bool | None = None


class CalibrationMethod(Component):
    name: str = "emulated"


class Calibration(Table):
    """How `dafilter calibrate` works.

    Attributes:
        method: "emulated", "esmda" or "file.py:Class"; or a table with that `name` and its arguments.
        likelihood: "filter" makes each run a pass of the case's `[filter]`, for a model with noise.
            By default it is "direct": the model runs without its noise, and is compared with the data.
        runs: the most simulator runs that may be made. By default 1,000.
        members: in the posterior. By default 100, or those of `[prior]` for a file or a large field.
        steps: for ES-MDA: how many, or their factors on the error variance, or "adaptive".
        filter: for ES-MDA: a table like `[filter]`.
        timeout: seconds after which a run has failed.
        failures: the share of the runs that may fail.
        earlier: a calibration's result, or a .csv file, with runs to learn from.
        queue: a folder into which each round is written, for you to run. dafilter then runs nothing.
    """

    method: Annotated[CalibrationMethod, BeforeValidator(_as_table)] = CalibrationMethod()
    likelihood: Literal["direct", "filter"] | None = None
    runs: int | None = None
    members: int | None = Field(None, ge=2)
    steps: int | list[float] | str | None = None
    filter: Named | None = None
    timeout: float | None = None
    failures: float = 0.5
    earlier: str | None = None
    queue: str | None = None


def _with_default_filter(table: Any) -> Any:
    return {"name": DEFAULT_FILTER, **table} if isinstance(table, dict) else table


def as_tables(given: Any) -> Any:
    return given if type(given) is list else [given]


Filter = Annotated[Named, BeforeValidator(_with_default_filter)]


class Case(Table):
    """A case for `run`, `sweep`, `calibrate` and `check`.

    Attributes:
        seed: decides every random number. Without it, one is drawn and recorded.
        description: shown by `dafilter list` for bundled cases.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.
        window: make one analysis for each such stretch of model time.
        learn_until: what is "auto", and the model's correction, are learned up to this time only.
        learn_passes: the most passes of the filter over the record that this may take.
        model: its `name`, its arguments and parameters, and what describes its state.
        prior: the initial ensemble.
        parameters: a table for each parameter that is estimated.
        forcing: series that drive the model.
        observations: the data. Repeat it as `[[observations]]` for several kinds.
        twin: make a truth and observe it, instead of reading a file.
        forecast: forecasts from every analysis, or after the last observation.
        series: filter many places or tracks, each on its own.
        filter: its `name` and its arguments. By default `anchored`.
        output: what is stored.
        calibration: for `dafilter calibrate`. `dafilter run` ignores it.
    """

    seed: int | None = Field(None, ge=0)
    description: str = ""
    replace_failed: bool = False
    window: float | None = Field(None, gt=0)
    learn_until: When | None = None
    learn_passes: int | None = Field(None, ge=1)
    model: Named | None = None
    prior: Prior = Field(default_factory=lambda: Prior.model_validate({}))
    parameters: dict[str, Parameter] = {}
    forcing: Forcing | None = None
    observations: Annotated[
        list[Observed],
        Field(min_length=1),
        BeforeValidator(as_tables),
    ]
    twin: Twin | None = None
    forecast: Forecast | None = None
    series: Series | None = None
    filter: Filter = Field(default_factory=lambda: Component(name=DEFAULT_FILTER))
    output: Output = Field(default_factory=lambda: Output.model_validate({}))
    calibration: Calibration = Field(default_factory=lambda: Calibration.model_validate({}))


def validated(table: type[AnyTable], content: dict[str, Any]) -> AnyTable:
    try:
        return table.model_validate(content)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one; the spelling is the better clue.
        problems = sorted(
            failure.errors(), key=lambda problem: problem["type"] != "extra_forbidden"
        )
        raise _explained(table, problems[0]) from None


def _explained(table: type[BaseModel] | None, problem: Any) -> InputError:
    path: list[str] = []
    annotation = None
    for key in problem["loc"]:
        if table is None:
            break
        if isinstance(key, int) or path == ["parameters"]:  # an entry of a list or a mapping
            path += [] if isinstance(key, int) else [key]
            continue
        if key not in table.model_fields:
            if (
                path
                and key in Case.model_fields
                and not _table_in(Case.model_fields[key].annotation)
            ):
                return InputError(f"{key} is no key of [{path[0]}]. Put it before the first table.")
            where = f" in [{'.'.join(path)}]:" if path else ""
            known = [*table.model_fields, *(() if path else _nested(table, key))]
            return unknown(f"key{where}", key, known)
        path.append(key)
        annotation = table.model_fields[key].annotation
        table = _table_in(annotation)
    name = ".".join(path)
    if problem["type"] == "missing":
        return InputError(f"The case lacks {f'[{name}]' if table else name}. Add it.")
    if table is not None:
        example = f", such as {_EXAMPLES[path[-1]]}" if path and path[-1] in _EXAMPLES else ""
        return InputError(f"{name} must be a table{example}, not {problem['input']!r:.60}.")
    takes_lists = list[float] in get_args(annotation) and problem["type"] != "finite_number"
    reason = "should be a number, or numbers in a list" if takes_lists else problem["msg"]
    reason = reason.removeprefix("Input ").removeprefix("Value error, ")
    return InputError(f"{name} {reason}, not {problem['input']!r:.60}.")


def _nested(table: type[BaseModel], key: str) -> list[str]:
    """Where a key that stands outside every table may belong."""
    inner = {name: _table_in(field.annotation) for name, field in table.model_fields.items()}
    return [
        f"{name}.{key}" for name, found in inner.items() if found and key in found.model_fields
    ][:1]


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
