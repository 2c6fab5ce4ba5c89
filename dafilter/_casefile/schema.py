"""The tables and keys of a case file."""

import datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dafilter._core.errors import InputError, unknown

Numbers = float | list[float]
Variance = float | list[float] | list[list[float]]
When = float | str | datetime.datetime | datetime.date


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class Component(Table):
    """A class by its name; the other keys are its arguments, which it checks itself."""

    model_config = ConfigDict(extra="allow")
    name: str


Named = Annotated[Component, BeforeValidator(lambda x: {"name": x} if isinstance(x, str) else x)]


class Prior(Table):
    mean: Numbers
    variance: Variance
    members: int = Field(ge=2)
    method: Literal["random", "sobol"] = "random"
    time: When | None = None


class Observed(Table):
    operator: Named = Field(default_factory=lambda: Component(name="identity"))
    error: Named


class Twin(Table):
    interval: float = Field(gt=0)
    cycles: int = Field(ge=1)
    burn_in: int = Field(0, ge=0)
    start: Numbers | None = None
    model_noise: bool = False


class Output(Table):
    ensembles: int = Field(1, ge=0)


class Case(Table):
    seed: int | None = Field(None, ge=0)
    description: str = ""
    model: Named
    prior: Prior
    observations: Observed
    twin: Twin
    filter: Named = Field(default_factory=lambda: Component(name="kakmed"))
    output: Output = Field(default_factory=lambda: Output.model_validate({}))


def validated(content: dict[str, Any]) -> Case:
    try:
        return Case.model_validate(content)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one; the spelling is the better clue.
        problems = sorted(
            failure.errors(), key=lambda problem: problem["type"] != "extra_forbidden"
        )
        raise _explained(problems[0]) from None


def _explained(problem: Any) -> InputError:
    table: type[BaseModel] | None = Case
    path: list[str] = []
    annotation = None
    for key in problem["loc"]:
        if table is None:
            break
        if key not in table.model_fields:
            where = f" in [{'.'.join(path)}]:" if path else ""
            return unknown(f"key{where}", key, table.model_fields)
        path.append(key)
        annotation = table.model_fields[key].annotation
        table = _table_in(annotation)
    name = ".".join(path)
    if problem["type"] == "missing":
        return InputError(f"The case lacks {f'[{name}]' if table else name}. Add it.")
    if table is not None:
        return InputError(f"{name} must be a table, not {problem['input']!r:.60}.")
    takes_lists = list[float] in get_args(annotation) and problem["type"] != "finite_number"
    reason = "should be a number, or numbers in a list" if takes_lists else problem["msg"]
    reason = reason.removeprefix("Input ").removeprefix("Value error, ")
    return InputError(f"{name} {reason}, not {problem['input']!r:.60}.")


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
