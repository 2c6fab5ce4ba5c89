"""What can still be told of the members' files once they have become one Dataset."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from dafilter._geometry.coordinates import all_coordinates_of
from dafilter._offline.agreement import compare_traits, is_same_axis, traits_of
from dafilter._offline.zarr_stores import check_chunks
from dafilter._support.axes import role_of
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.netcdf_access import require_whole


def check_source(ensemble: xr.Dataset, along: str, names: Sequence[str]) -> None:
    """xarray reads a cut file, or a lost chunk, without a word.

    This only warns, since the file may have changed after the Dataset was read.
    """
    for name in names:
        source = ensemble.variables[name].encoding.get("source", ensemble.encoding.get("source"))
        if not isinstance(source, str):
            continue
        try:
            if os.path.isfile(source):
                require_whole(Path(source))
            elif os.path.isdir(Path(source, name)):
                check_chunks([Path(source)], name, along)
        except InputError as error:
            message = f"{name} comes from {source}. {error}"
            warnings.warn(message, DafilterWarning, stacklevel=4)
        except (OSError, ValueError, KeyError):  # it is no longer what the Dataset was read from
            continue


def check_agreement(
    ensemble: xr.Dataset, along: str, names: list[str], labels: Sequence[object]
) -> None:
    """Members that were joined from files keep any dates and coordinates in which they differed."""
    varying = {name for name, x in ensemble.variables.items() if along in x.dims}
    if varying <= {along, *names}:
        return
    sample = ensemble.isel({along: 0})
    traits = traits_of(sample, names)
    axes = set(all_coordinates_of(sample, names))
    if varying.isdisjoint({*traits.dates, *traits.places, *axes}):
        return
    members = [ensemble.isel({along: number}) for number in range(len(labels))]
    compare_traits([traits_of(member, names) for member in members], labels)
    for axis in sorted(axes.intersection(varying)):
        first = members[0].variables[axis].values
        is_vertical = role_of(axis, sample.variables[axis].attrs) not in ("longitude", "latitude")
        for member, label in zip(members[1:], labels[1:], strict=True):
            own = member.variables[axis].values
            if first.size > 1 and not is_same_axis(own, first, is_vertical):
                warnings.warn(
                    f"{label} has another {axis} than {labels[0]}, whose values are used for all. "
                    "Give one grid.",
                    DafilterWarning,
                    stacklevel=4,
                )
                break
