"""An ensemble whose members can be looked at one at a time."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import xarray as xr

from dafilter._driver.workers import Pool, in_order
from dafilter._geometry.coordinates import fields_in, marked_member_dimensions
from dafilter._offline.hdf5 import require_stored_within
from dafilter._offline.member import Member
from dafilter._offline.model_files import (
    blamed_on,
    opened,
    require_plausible_size,
)
from dafilter._offline.pieces import Part, Piece, Place, opened_as_one, parts_among
from dafilter._offline.template import require_plausible_count
from dafilter._offline.view import View, recognised
from dafilter._support.errors import InputError, listing, require_known
from dafilter._support.netcdf_access import NETCDF_LOCK

T = TypeVar("T")


class Members(Protocol):
    """`names` are the fields that are analysed."""

    @property
    def names(self) -> list[str]: ...

    @property
    def labels(self) -> Sequence[object]: ...

    def opened(self, number: int) -> contextlib.AbstractContextManager[Member]: ...


def of_each(members: Members, function: Callable[[Member], T], pool: Pool | None) -> Iterator[T]:
    count = len(members.labels)
    return in_order(pool, (functools.partial(_of_one, members, function, k) for k in range(count)))


def _of_one(members: Members, function: Callable[[Member], T], number: int) -> T:
    with members.opened(number) as member:
        return function(member)


class InDataset(NamedTuple):
    ensemble: xr.Dataset
    along: str
    names: list[str]
    view: View
    labels: Sequence[object]

    @contextlib.contextmanager
    def opened(self, number: int) -> Iterator[Member]:
        yield Member.of(
            self.ensemble.isel({self.along: number}, drop=True), xr.Dataset(), self.view
        )


def common_record(members: InDataset) -> dict[str, int]:
    """The one that the format has the model go on from."""
    first, *others = of_each(members, Member.formats_record, None)
    if any(record != first for record in others):
        raise InputError("The members go on from different records. Select each one's own first.")
    return first


class InFiles(NamedTuple):
    """Paths are as the user gave them, from `home`.

    Attributes:
        files: the parts of each member, or of the one that holds all `along` a dimension.
        grid: the parts of the grid file.
    """

    files: list[list[Part]]
    grid: list[Part]
    home: Path
    group: str | None
    view: View
    names: list[str]
    along: str | None = None
    size: int = 0  # along that dimension

    @property
    def labels(self) -> Sequence[object]:
        firsts = [parts[0].pieces[0].path for parts in self.files]
        if self.along is None:
            return firsts
        return [f"{firsts[0]}, member {k}" for k in range(self.size)]

    @property
    def pieces(self) -> list[tuple[int, Piece]]:
        """Each file, after the number of its entry in `files`."""
        numbered = enumerate(self.files)
        return [(k, piece) for k, parts in numbered for part in parts for piece in part.pieces]

    @contextlib.contextmanager
    def opened(self, number: int) -> Iterator[Member]:
        parts = self.files[0 if self.along else number]
        with (
            self.opened_grid() as grid,
            opened_as_one(parts, self.names, self.home, self.group) as data,
        ):
            own = data if self.along is None else data.isel({self.along: number}, drop=True)
            member = Member.of(own, grid, self.view)
            member.in_file = data.variables
            yield member

    def require_writable_copies(self, number: int) -> None:
        for part in self.files[0 if self.along else number]:
            for piece in part.pieces:
                with blamed_on(piece.path, self.names), NETCDF_LOCK:
                    require_stored_within(self.home / piece.path, self.group, self.names)

    @contextlib.contextmanager
    def opened_grid(self) -> Iterator[xr.Dataset]:
        """It is not blamed for what goes wrong while it is open."""
        if not self.grid:
            yield xr.Dataset()
            return
        with contextlib.ExitStack() as stack:
            grid = stack.enter_context(opened_as_one(self.grid, (), self.home))
            opening = stack.pop_all()
        try:
            yield grid
        finally:
            opening.close()


def members_in(
    matches: Sequence[Sequence[Path]],
    grids: Sequence[Sequence[Path]],
    group: str | None,
    variables: Sequence[str],
    view: View,
    may_recognise: bool,
) -> InFiles:
    """`matches` and `grids` are the files of each pattern."""
    whole_grids = [Part([Piece(paths[0])]) for paths in grids]
    firsts = [[Part([Piece(paths[0])]) for paths in matches]]
    members = InFiles(
        firsts, whole_grids, Path.cwd(), group, view._replace(select={}), [*variables]
    )
    if may_recognise and not view.is_named:
        with members.opened(0) as first:
            view = view._replace(format=recognised(first.known))

    def place_of(path: Path, group: str | None = group) -> Place:
        with opened(path, variables, group=group) as file:
            return view.format.piece(file)

    by_pattern = [parts_among(paths, place_of) for paths in matches]
    for parts in by_pattern:
        if len(parts) != len(by_pattern[0]):
            raise InputError(
                f"There are {len(by_pattern[0])} members like {matches[0][0]}, but {len(parts)} like "
                f"{parts[0].pieces[0].path}. Give each member all its files."
            )
    files = [list(parts) for parts in zip(*by_pattern, strict=True)]
    grid = [_the_grid(paths, functools.partial(place_of, group=None)) for paths in grids]
    return _with_names(members._replace(files=files, grid=grid, view=view), variables)


def _the_grid(paths: Sequence[Path], place_of: Callable[[Path], Place]) -> Part:
    first, *others = parts_among(paths, place_of)
    if others:
        raise InputError(f"`grid` matches {listing(paths, 3)}. Name one file, or list several.")
    return first


def _with_names(members: InFiles, variables: Sequence[str]) -> InFiles:
    """With the fields to analyse, and with the dimension of the members if one file holds all."""
    with members.opened(0) as first:
        data = first.stored
        known = fields_in(data)
        if not variables and len(known) != 1:
            raise InputError(
                f"Which are to be analysed? Set `variables` from: {listing(known, 20)}."
            )
        names = list(variables or known)
        require_known("variable", names, known)
        paths = [piece.path for number, piece in members.pieces if number == 0]
        along = _member_dimension(data, names) if len(members.files) == 1 else None
        count = len(members.files) if along is None else data.sizes[along]
        require_plausible_count(count, [piece.path for _, piece in members.pieces])
        require_plausible_size(paths, data, names)
        _require_keys_to_act(first, names)
        return members._replace(names=names, along=along, size=count)


def _require_keys_to_act(first: Member, names: list[str]) -> None:
    view = first.view
    if not isinstance(view.mask, str):
        require_known("field to `mask`:", view.mask, first.observable)
    for dimension in view.select:
        if not any(dimension in first.whole.variables[name].dims for name in names):
            raise InputError(f"No analysed variable has {dimension}. Correct `select`.")
    first.require_fitting_keys(names)


def _member_dimension(data: xr.Dataset, names: list[str]) -> Any:
    """Of a file that holds the whole ensemble."""
    along = next((x for x in marked_member_dimensions(data) if x in data[names[0]].dims), None)
    if along is None or data.sizes[along] < 2:
        raise InputError("It is a single member. Match all their files, as in member_*.nc.")
    lacking = [name for name in names if along not in data.variables[name].dims]
    if lacking:
        raise InputError(f"{lacking[0]} has no members. Leave it out of `variables`.")
    return along
