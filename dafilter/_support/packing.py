"""Send a user's model or task to another process, which may be unable to import it."""

import os
import pickle
import sys
from typing import Any, NamedTuple

from dafilter._support.errors import InputError
from dafilter._support.registry import loaded_plugins


class Packed(NamedTuple):
    """A pickle, and the folders of the user's plugins, whose neighbours it may import."""

    folders: tuple[str, ...]
    content: bytes


def pack(model: object) -> Packed:
    import cloudpickle

    plugins = loaded_plugins()
    for module in plugins:  # another process cannot import these by name
        cloudpickle.register_pickle_by_value(module)
    folders = tuple(os.path.dirname(module.__file__ or "") for module in plugins)
    try:
        return Packed(folders, cloudpickle.dumps(model))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to workers: {error}. Open such resources inside its methods."
        ) from error


def unpack(packed: Packed) -> Any:
    sys.path.extend(folder for folder in packed.folders if folder not in sys.path)
    return pickle.loads(packed.content)  # made by this run, and never a stored file
