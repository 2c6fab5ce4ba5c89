"""What a model remembers of each member beside its state, held outside the model.

It is put into the model before each forecast, and taken out after it. So several ensembles can
share one model, and a checkpoint, a copy or a resampling treats it like a row of the members.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dafilter._core.model import ForecastModel
from dafilter._state.wrapper import inner_model
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain

# For each member, a table of arrays with one key that says what the model gave; None if it is new.
Hidden = list[dict[str, Any] | None]
HOOKS = "Give the model `save_member` and `restore_member`"


def can_save(whole: ForecastModel) -> bool:
    """Whether the model has hidden state, and the two methods that give and take it."""
    model = inner_model(whole)
    cls = type(model)
    saves = cls.save_member is not ForecastModel.save_member
    restores = cls.restore_member is not ForecastModel.restore_member
    if saves != restores:
        raise InputError(f"{cls.__name__} needs both `save_member` and `restore_member`. Add one.")
    return saves


def saved(whole: ForecastModel, members: int, failed: list[int]) -> Hidden:
    """The model is not asked about members that have `failed`."""
    model = inner_model(whole)
    try:
        return [None if k in failed else _packed(model.save_member(k)) for k in range(members)]
    except DafilterError:
        raise
    except Exception as error:
        raise ModelError(f"{type(model).__name__}.save_member raised {explain(error)}.") from error


def restore(whole: ForecastModel, hidden: Hidden) -> None:
    model = inner_model(whole)
    try:
        for member, packed in enumerate(hidden):
            model.restore_member(member, _unpacked(packed))
    except DafilterError:
        raise
    except Exception as error:
        name = type(model).__name__
        raise ModelError(f"{name}.restore_member raised {explain(error)}.") from error


def _packed(value: object) -> dict[str, Any] | None:
    """A copy that an archive gives back unchanged, so that a resume restores what a run would."""
    if value is None:
        return None
    if isinstance(value, bytes):
        return {"bytes": np.frombuffer(value, np.uint8)}
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return {"table": {name: _packed(item) for name, item in value.items()}}
    if isinstance(value, str | int | float):
        return {"plain": value}
    try:
        array = np.array(value)
    except ValueError:  # its rows differ in length
        array = np.array(None)
    if array.dtype.hasobject:
        raise ModelError(
            f"save_member returned {value!r:.60}, which cannot be stored. Return numbers, arrays or "
            "bytes, or a table of those by name. pickle.dumps makes bytes of most objects."
        )
    return {"array": array}


def _unpacked(packed: dict[str, Any] | None) -> Any:
    """The model may change what it is given."""
    if packed is None:
        return None
    ((kind, value),) = packed.items()
    if kind == "bytes":
        return value.tobytes()
    if kind == "table":
        return {name: _unpacked(item) for name, item in value.items()}
    return value.copy()[()] if kind == "array" else value
