"""`dafilter.analyse`"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dafilter._analysis.within import as_step
from dafilter._core.step import AnalysisStep
from dafilter._geometry.coordinates import fields_in, member_dimension
from dafilter._offline.by_tiles import goes_by_tiles, is_tiny, plan_for
from dafilter._series.observations import Observations, provenance_of
from dafilter._storage.archive import replacing
from dafilter._storage.claim import Claim
from dafilter._support.arguments import Seed
from dafilter._support.errors import DafilterWarning, InputError, require_known
from dafilter._support.labels import plain
from dafilter._support.ownership import require_replaceable
from dafilter._support.registry import find
from dafilter.filters import AnchoredKME
from dafilter.formats import Format

if TYPE_CHECKING:
    import xarray as xr


def analyse(
    ensemble: xr.Dataset,
    observations: Observations | Sequence[Observations],
    step: AnalysisStep | None = None,
    *,
    variables: Sequence[str] | str | None = None,
    predicted: ArrayLike | Sequence[ArrayLike | None] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log_transform: Sequence[str] | None = None,
    format: Format | str | None = None,
    kinds: Mapping[str, str | Mapping[str, Any]] | None = None,
    totals: Mapping[str, Mapping[str, float]] | None = None,
    seed: Seed = None,
    record: str | PathLike[str] | None = None,
    learned: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """One analysis of an ensemble of fields.

    Args:
        ensemble: has a dimension such as `member`. Coordinates are found by CF's attributes. A cell
            is masked if it is NaN, a fill value or outside the valid range, as in a file.
        observations: one kind, or a list of them. Without an operator, the field that has their
            name, or the only one, is interpolated to their positions; and to their times, if the
            Dataset has several.
        step: the filter. By default `AnchoredKME()`.
        variables: those to analyse. By default all that have members and real numbers.
        predicted: (N, p), what each member predicts for each observation, in place of an operator.
            For a list of kinds, a list with None for those that need none.
        bounds, log_transform: by the fields' names, as for a model.
        format: what the model's variables mean: a `Format`, or a name such as "wrf". By default it is
            recognised, for observations that were read with a longitude and a latitude.
        kinds: the name of a kind of observation, or of its variable or column → the field that it
            measures. Other kinds are flagged and left out.
        totals: a field → a dimension → the most that its sum along that may be.
        seed: decides every random number.
        record: write the mean, the spread, the increment, the innovations and the flags to this file.
            Only an earlier record is replaced.
        learned: such a file from the last cycle, whose inflation and localisation are picked up.

    Returns:
        A Dataset like `ensemble`, with the analysed members. Masked cells stay masked. The analysed
        variables are floats without packing or a valid range, so that saving keeps their values. If
        `ensemble` is backed by Dask, so is the result, and neither is ever loaded whole.

    Example:
        >>> import xarray as xr
        >>> import dafilter as da
        >>> from dafilter.filters import LETKF
        >>> from dafilter.observations import Gaussian
        >>> members = [[14.0, 14.0], [15.0, 15.0], [16.0, 16.0]]
        >>> sea = xr.Dataset({"temp": (("member", "x"), members)}, {"x": [0, 100]})
        >>> buoy = da.Observations([0], [[17.0]], error=Gaussian(1.0), positions=[0.0])
        >>> da.analyse(sea, buoy, LETKF(localisation=20)).temp.mean("member").values
        array([16., 15.])
    """
    import xarray as xr

    from dafilter._offline.decoding import as_analysed, forget_store
    from dafilter._offline.fields import Fields, labels_of
    from dafilter._offline.meeting import Meeting, requests_for, settled_vertical
    from dafilter._offline.members import InDataset, common_record
    from dafilter._offline.record import inferred_of, is_record, learned_in, write_record
    from dafilter._offline.view import View, recognised

    if not isinstance(ensemble, xr.Dataset):
        raise InputError(
            f"The ensemble must be an xarray Dataset, not a {type(ensemble).__name__}."
        )
    step = AnchoredKME() if step is None else step
    along = member_dimension(ensemble)
    names = _names_to_analyse(ensemble, along, variables)
    requests = [
        request
        for series, table in _with_predictions(observations, predicted)
        for request in requests_for(series, table, kinds)
    ]
    if not requests:
        raise InputError("There are no observations. Give at least one series.")
    all_series = [request.series for request in requests]
    if kinds is not None and all(x.series.operator or x.predicted is not None for x in requests):
        message = (
            "`kinds` has no effect on observations with an operator or predictions. Remove it."
        )
        warnings.warn(message, DafilterWarning, stacklevel=3)
    view = View(totals=totals or {})
    members = InDataset(ensemble, along, names, view, labels_of(ensemble, along))
    if format is not None:
        members = members._replace(view=view._replace(format=_as_format(format), is_named=True))
    elif all(map(_is_on_earth, all_series)):
        with members.opened(0) as first:
            members = members._replace(view=view._replace(format=recognised(first.known)))
    if type(members.view.format) is not Format and (
        format or any(x.predicted is None for x in requests)
    ):
        members = members._replace(view=members.view._replace(select=common_record(members)))
    with members.opened(0) as first:
        vertical = settled_vertical(first, names, all_series, step)
        inferred = inferred_of(first, names)
    source = Fields(members, vertical, {"bounds": bounds, "log_transform": log_transform})
    meeting = Meeting(members, source, vertical)
    explained = [meeting.explained(request) for request in requests]
    if source.is_lazy and not (is_tiny(source) or goes_by_tiles(as_step(step), explained, source)):
        raise InputError(
            f"{type(step).__name__}, as it is set, must see the whole ensemble. Call .load() on the "
            "Dataset first, or use a filter that goes tile by tile, such as the LETKF or the default."
        )
    earlier = None if learned is None else learned_in(Path(learned))
    plan = plan_for(source, explained, step, seed, earlier)
    fields, summaries = source.lazily(plan) if source.is_lazy else source.at_once(plan)
    if record is not None:
        with Claim(record) as claim, replacing(claim.path) as draft:
            require_replaceable(claim.path, is_record, "the record of an analysis")
            write_record(draft, plan, summaries, source.kinds, inferred)
    elif not source.is_lazy:
        for tile, summary in summaries:  # going through them fills in the fields
            plan.note(tile, summary)
        plan.warn_of_partial_cells()
    analysed = {}
    for name, old, values in zip(names, source.arrays, fields, strict=True):
        new = source.whole(name, xr.Variable(old.dims, values))
        analysed[name] = as_analysed(ensemble.variables[name], new)
    result = ensemble.copy().assign(analysed)
    forget_store(result)
    return result


def _as_format(given: Any) -> Format:
    found = find("format", given)() if isinstance(given, str) else given
    if not isinstance(found, Format):
        raise InputError(
            f'The format must be a name such as "wrf", or a Format, not {given!r:.60}.'
        )
    return found


def _is_on_earth(series: Observations) -> bool:
    """Bare positions, and an operator's, are in the terms of the grid that CF's attributes give."""
    known = provenance_of(series)
    return series.operator is None and (
        known.is_on_earth or {"lon", "lat"} <= set(plain(known.axes))
    )


def _names_to_analyse(
    ensemble: xr.Dataset, along: str, variables: Sequence[str] | str | None
) -> list[str]:
    from dafilter._offline.decoding import holds_real_numbers  # xarray is slow to import

    with_members = [name for name in fields_in(ensemble) if along in ensemble.variables[name].dims]
    names = [variables] if isinstance(variables, str) else list(variables or ())
    require_known("variable with members:", names, with_members)
    if not names:
        names = [name for name in with_members if holds_real_numbers(ensemble.variables[name])]
    if not names:
        raise InputError(f"No variable has real numbers along {along}. Check the Dataset.")
    return names


def _with_predictions(observations: Any, predicted: Any) -> list[tuple[Any, Any]]:
    """Each type of observation, with the user's predictions for it or None."""
    if not isinstance(observations, Sequence):
        return [(observations, predicted)]
    if predicted is None:
        return [(series, None) for series in observations]
    if len(predicted) != len(observations):
        raise InputError(
            f"`predicted` needs an entry for each of the {len(observations)} kinds. None is one."
        )
    return list(zip(observations, predicted, strict=True))
