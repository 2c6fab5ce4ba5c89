"""A model's own netCDF files: read as an ensemble, and copied with the analysis in them."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import netCDF4
import numpy as np
import xarray as xr

from dafilter._core.grid import MEMBER_DIMENSIONS, coordinates_of, fields_in
from dafilter._offline.analysis import require_same_mask
from dafilter._offline.record import NAME
from dafilter._storage.archive import make_durable
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_disk, require_memory
from dafilter._support.errors import DafilterError, InputError, StorageError, listing, require_known
from dafilter._support.netcdf_access import NETCDF_LOCK, open_as_stored
from dafilter.observations._readers import cf

_NUMBER = re.compile(r"(\d+)")


def files_matching(pattern: Path) -> list[Path]:
    """In the order of their numbers, of which none may be missing."""
    names = [str(pattern)] if pattern.is_file() else glob.glob(str(pattern.expanduser()))
    names = [name for name in names if Path(name).name != NAME]
    if not names:
        raise InputError(f"No file matches {pattern}. Check the path.")
    parts = sorted(
        [int(x) if k % 2 else x for k, x in enumerate(_NUMBER.split(name))] + [name]
        for name in names
    )
    if len({len(part) for part in parts}) == 1:
        varying = [column for column in [*zip(*parts, strict=True)][:-1] if len(set(column)) > 1]
        numbers = varying[0] if len(varying) == 1 and varying[0][0] in (0, 1) else ()
        steps = np.diff(numbers)
        if len(gaps := np.flatnonzero(steps > 1)) and steps.min() == 1:
            raise InputError(
                f"The member after {parts[gaps[0]][-1]} is missing. Make it, or renumber the rest."
            )
    return [Path(str(part[-1])) for part in parts]


@contextlib.contextmanager
def opened(path: Path, variables: Sequence[str]) -> Iterator[xr.Dataset]:
    """As stored. Whatever goes wrong names the file."""
    try:
        with NETCDF_LOCK, open_as_stored(path) as data:
            _require_whole(path, data)
            yield data
    except DafilterError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:100]
        raise InputError(
            f"{path}: Cannot read {listing(variables) or 'it'} ({cause}). "
            "It is cut short, or no netCDF file. Restore it."
        ) from error


def _require_whole(path: Path, data: xr.Dataset) -> None:
    """The library reads the lost end of a classic file as zeros."""
    with open(path, "rb") as file:
        mark = file.read(4)
    if mark.startswith(b"CDF") and path.stat().st_size < sum(
        v.nbytes for v in data.variables.values() if v.dtype.kind != "O"
    ):
        raise ValueError("it is smaller than its variables")
    if mark in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file

        with open(path, "rb") as file:
            netcdf_file(file, mmap=False).close()


class Restarts:
    """One file for each member, or one file with a dimension for them.

    Attributes:
        template: one member, unpacked, with its coordinates.
        members: (N, d), with NaN in masked cells.
    """

    def __init__(self, paths: list[Path], variables: Sequence[str], grid: Path | None) -> None:
        self.paths, self._grid = paths, grid
        with opened(paths[0], variables) as data:
            known = fields_in(data)
            if not variables and len(known) != 1:
                raise InputError(
                    f"Which are to be analysed? Set `variables` from: {listing(known, 20)}."
                )
            self.names, size = (
                list(variables or known),
                sum(data[k].size for k in variables or known if k in data),
            )
            self._along = (
                next((d for d in MEMBER_DIMENSIONS if d in data.dims), None)
                if len(paths) == 1
                else None
            )
        if len(paths) == 1 and self._along is None:
            raise InputError(
                f"{paths[0]} is a single member. Match all their files, as in member_*.nc."
            )
        require_memory(
            48.0 * size * len(paths), "The ensemble", "Analyse fewer variables or members"
        )
        states = [self._read(path) for path in paths]
        for path, state in zip(paths[1:], states[1:], strict=True):
            self._require_same_grid(path, state, states[0])
        if self._along is not None:
            states = [
                states[0].isel({self._along: k}, drop=True)
                for k in range(states[0].sizes[self._along])
            ]
        labels = (
            paths
            if self._along is None
            else [f"{paths[0]}, member {k}" for k in range(len(states))]
        )
        stacks = [np.array([state[name].values for state in states]) for name in self.names]
        for name, values in zip(self.names, stacks, strict=True):
            require_same_mask(values, name, labels)
        self.template = states[0]
        self.members = np.hstack([values.reshape(len(states), -1) for values in stacks])
        self.members[~(abs(self.members) < 1e30)] = np.nan

    def _read(self, path: Path) -> xr.Dataset:
        with opened(path, self.names) as data, contextlib.ExitStack() as stack:
            require_known("variable", self.names, fields_in(data))
            if self._grid is not None:
                other = stack.enter_context(opened(self._grid, ()))
                data = data.assign(
                    {k: v for k, v in other.variables.items() if k not in data.variables}
                )
            axes = {k: v for name in self.names for k, v in coordinates_of(data, name).items()}
            fields = {name: data.variables[name] for name in self.names}
            return xr.Dataset(
                {k: _unpacked(v) for k, v in fields.items()},
                {k: _unpacked(v) for k, v in axes.items()},
            )

    def _require_same_grid(self, path: Path, state: xr.Dataset, first: xr.Dataset) -> None:
        for name in self.names:
            problem = None
            if (
                dict(state[name].sizes) != dict(first[name].sizes)
                or state[name].dims != first[name].dims
            ):
                problem = f"has the dimensions {dict(state[name].sizes)}"
            for axis, values in coordinates_of(first, name).items() if problem is None else ():
                own = state.variables.get(axis)
                # Levels that follow the sea surface or the pressure differ a little between members.
                slack = 0.05 if values.ndim > 2 else 1e-6
                if own is None or not np.allclose(
                    own, values, 0, slack * np.nanmax(abs(values)), True
                ):
                    problem = f"has another {axis}"
            if problem is not None:
                raise InputError(
                    f"{path}: {name} {problem}, unlike in {self.paths[0]}. Give one grid."
                )

    def copy_to(self, folder: Path, fields: dict[str, Array]) -> None:
        """`fields` are the analysed members (N, ...), with NaN in masked cells."""
        require_disk(
            sum(path.stat().st_size for path in self.paths), folder, "Choose another folder"
        )
        root = os.path.commonpath([path.absolute().parent for path in self.paths])
        for number, path in enumerate(self.paths):
            target = folder / path.absolute().relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
            with opened(path, self.names) as data, netCDF4.Dataset(target, "r+") as file:
                file.set_auto_maskandscale(False)
                for name, values in fields.items():
                    old = data.variables[name]
                    new = (
                        values[number]
                        if self._along is None
                        else np.moveaxis(values, 0, old.dims.index(self._along))
                    )
                    file[name][...] = _packed(name, new, old)
            make_durable(target)


def _unpacked(stored: xr.Variable) -> xr.Variable:
    kept = ("units", "standard_name", "long_name", "axis", "positive", "coordinates")
    attributes = {key: stored.attrs[key] for key in kept if key in stored.attrs}
    return xr.Variable(stored.dims, cf.known_numbers(stored), attributes)


def _packed(name: str, values: Array, old: xr.Variable) -> Any:
    """As `old` is stored. Cells that the analysis has not changed keep their bits."""
    stored, is_new = old.values.copy(), ~np.isnan(values) & (values != cf.numbers_of(old))
    scale, offset = (
        np.ravel(old.attrs.get(key, k))[0] for key, k in (("scale_factor", 1), ("add_offset", 0))
    )
    numbers, kind = (values[is_new] - np.float64(offset)) / np.float64(scale), stored.dtype
    if kind.kind == "i" and str(old.attrs.get("_Unsigned")).lower() == "true":
        kind = np.dtype(f"u{kind.itemsize}")
    limits: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    numbers = numbers if kind.kind == "f" else np.rint(numbers)
    fits = (numbers >= limits.min) & (numbers <= limits.max)
    stored[is_new] = np.where(fits, numbers, 0).astype(kind).astype(stored.dtype)
    fits &= (
        abs(cf.numbers_of(old.copy(data=stored))[is_new]) < 1e30
    )  # a fill value, or out of range
    if not fits.all():
        raise InputError(
            f"The analysis of {name} has the value {values[is_new][~fits][0]:.6g}, which its "
            "packing or valid range cannot hold. Give it `bounds`, or store it as floats."
        )
    return stored


@contextlib.contextmanager
def new_folder(folder: Path, inputs: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Yields a draft, which takes the folder's place only once it is whole."""
    folder = folder.expanduser().resolve()
    draft, old, lock = (
        folder.with_name(f"{folder.name}.{end}") for end in ("partial", "replaced", "lock")
    )
    if held := [p for p in inputs if {folder, draft, old} & set(p.resolve().parents)]:
        raise StorageError(
            f"{folder} holds {held[0].name}, and inputs are never touched. Choose another."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        if not (folder / NAME).is_file():
            raise StorageError(
                f"{folder} is not an analysis, so it is left alone. Choose another output."
            )
        if not overwrite:
            raise StorageError(
                f"{folder} exists already. Choose another output, or use --overwrite."
            )
    try:
        with filelock.FileLock(lock, timeout=0):
            try:
                for leftover in (draft, old):
                    shutil.rmtree(leftover, ignore_errors=True)
                draft.mkdir()
                yield draft
                if folder.exists():
                    folder.rename(old)
                draft.rename(folder)
                shutil.rmtree(old, ignore_errors=True)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
                lock.unlink(missing_ok=True)
    except filelock.Timeout:
        raise StorageError(f"Another analysis is writing {folder}. Wait for it.") from None
    except OSError as error:
        if isinstance(error, DafilterError):
            raise
        raise StorageError(
            f"Cannot write {folder}: {error.strerror}. Check the free space."
        ) from error
