"""Several files as one Dataset: one for each processor, or for each part of a model."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._offline.lazy import dataset_of, lazy_variable
from dafilter._offline.model_files import blamed_on, open_unread
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import NETCDF_LOCK

Place = tuple[int | None, Mapping[str, tuple[int, int]]] | None  # as `Format.piece` gives it


class Piece(NamedTuple):
    path: Path
    starts: Mapping[str, int] = {}  # in the whole grid, along the dimensions that are cut


class Part(NamedTuple):
    """The files that together hold some variables on the whole grid."""

    pieces: Sequence[Piece]
    sizes: Mapping[str, int] = {}  # of the dimensions that are cut


def parts_among(paths: Sequence[Path], place_of: Callable[[Path], Place]) -> list[Part]:
    """One for each member, from files in the order of their numbers."""
    first = place_of(paths[0])
    if first is None or first[0] == 1:
        return [Part([Piece(path)]) for path in paths]
    count, ends = first
    by_place: dict[tuple[int, ...], list[Piece]] = {}
    for path in paths:
        place = place_of(path)
        if place is None:
            raise InputError(
                f"{path} is whole, but {paths[0]} is one processor's. Match only one kind."
            )
        starts = {dimension: start for dimension, (start, _) in place[1].items()}
        by_place.setdefault(tuple(starts.values()), []).append(Piece(path, starts))
    if len(by_place) == 1:  # they are whole, or each processor's files are analysed apart
        return [Part([Piece(path)]) for path in paths]
    fewest, most = min(by_place.values(), key=len), max(by_place.values(), key=len)
    if len(fewest) < len(most):
        raise InputError(
            f"{len(most)} members have the processor of {most[0].path}, but only {len(fewest)} that of "
            f"{fewest[0].path}. Restore the missing file."
        )
    if count is not None and len(by_place) != count:
        raise InputError(
            f"{paths[0]} is one of {count} processors' files, but {len(by_place)} are there. Match all."
        )
    sizes = {dimension: size for dimension, (_, size) in ends.items()}
    return [Part(pieces, sizes) for pieces in zip(*by_place.values(), strict=True)]


@contextlib.contextmanager
def opened_as_one(
    parts: Sequence[Part], variables: Sequence[str], home: Path, group: str | None = None
) -> Iterator[xr.Dataset]:
    """With nothing unpacked. Whatever goes wrong names a file. Of namesakes, the first one counts."""
    with NETCDF_LOCK, contextlib.ExitStack() as stack:

        def opened(piece: Piece) -> xr.Dataset:
            with blamed_on(piece.path, variables):
                return stack.enter_context(open_unread(home / piece.path, group))

        files = [[opened(piece) for piece in part.pieces] for part in parts]
        with blamed_on(parts[0].pieces[0].path, variables):
            wholes = [_stitched(part, own) for part, own in zip(parts, files, strict=True)]
            yield wholes[0] if len(wholes) == 1 else _merged(wholes, variables)


def _merged(wholes: Sequence[xr.Dataset], analysed: Sequence[str]) -> xr.Dataset:
    variables: dict[Any, xr.Variable] = {}
    attributes: dict[Any, Any] = {}
    sizes: dict[Any, int] = {}
    for data in wholes:
        for dimension, size in data.sizes.items():
            if sizes.setdefault(dimension, size) != size:
                raise InputError(
                    f"The dimension {dimension} has {sizes[dimension]} points in one file, and {size} "
                    "in another. Analyse them apart."
                )
        for name in analysed:
            if name in variables and name in data.variables:
                raise InputError(
                    f"{name} is in several of a member's files. Match only one of them."
                )
        variables = dict(data.variables) | variables
        attributes = data.attrs | attributes
    return dataset_of(variables, attributes)


def _stitched(part: Part, files: Sequence[xr.Dataset]) -> xr.Dataset:
    if not part.sizes:
        return files[0]
    owned = _owned_by_each(part, files)
    variables = {}
    for name, variable in files[0].variables.items():
        if part.sizes.keys().isdisjoint(variable.dims) or variable.dtype.kind not in "fiu":
            variables[name] = variable
            continue
        sizes = {x: part.sizes.get(str(x), size) for x, size in variable.sizes.items()}
        read = functools.partial(_read, [file.variables[name] for file in files], part, owned)
        variables[name] = lazy_variable(sizes, variable.dtype, read, variable.attrs)
    return dataset_of(variables, files[0].attrs)


def _owned_by_each(part: Part, files: Sequence[xr.Dataset]) -> list[dict[str, slice]]:
    """Where neighbours overlap they are parted in the middle, so that no halo is read."""
    owned: list[dict[str, slice]] = [{} for _ in files]
    for dimension in part.sizes.keys() & set(files[0].dims):
        starts = np.array([piece.starts[dimension] for piece in part.pieces])
        stops = starts + [file.sizes[dimension] for file in files]
        for own, start, stop in zip(owned, starts, stops, strict=True):
            before = stops[starts < start].max(initial=start)
            after = starts[starts > start].min(initial=stop)
            own[dimension] = slice((start + before) // 2, (stop + after) // 2)
    return owned


def _read(
    variables: Sequence[xr.Variable],
    part: Part,
    owned: Sequence[Mapping[str, slice]],
    slab: tuple[slice, ...],
) -> Any:
    """A processor that would have only land has no file, so its cells are masked."""
    first = variables[0]
    absent = first.attrs.get("_FillValue", np.nan if first.dtype.kind == "f" else 0)
    values = np.full([cut.stop - cut.start for cut in slab], absent, first.dtype)
    for variable, piece, own in zip(variables, part.pieces, owned, strict=True):
        source, target = [], []
        for dimension, cut in zip(map(str, first.dims), slab, strict=True):
            limits = own.get(dimension, cut)
            start, stop = max(cut.start, limits.start), min(cut.stop, limits.stop)
            offset = piece.starts.get(dimension, 0)
            source.append(slice(start - offset, stop - offset))
            target.append(slice(start - cut.start, stop - cut.start))
        if all(cut.start < cut.stop for cut in source):
            values[*target] = variable[*source].values
    return values
