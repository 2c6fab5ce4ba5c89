"""`dafilter.analyse`"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dafilter._analysis.within import as_step
from dafilter._core.step import AnalysisStep
from dafilter._geometry.coordinates import fields_in, member_dimension
from dafilter._offline.by_tiles import goes_by_tiles, is_tiny, plan_for
from dafilter._offline.sensors import explained
from dafilter._series.observations import Observations
from dafilter._storage.archive import replacing
from dafilter._storage.claim import Claim
from dafilter._storage.ownership import require_replaceable
from dafilter._support.arguments import Seed
from dafilter._support.errors import InputError, require_known
from dafilter.filters import AnchoredKME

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
    seed: Seed = None,
    record: str | PathLike[str] | None = None,
    learned: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """One analysis of an ensemble of fields.

    Args:
        ensemble: has a dimension such as `member`. Coordinates are found by CF's attributes. A cell
            is masked if it is NaN, a fill value or outside the valid range, as in a file.
        observations: one kind, or a list of them. Their times do not matter. Without an operator, the
            field that has their name, or the only one, is interpolated to their positions.
        step: the filter. By default `AnchoredKME()`.
        variables: those to analyse. By default all that have members and real numbers.
        predicted: (N, p), what each member predicts for each observation, in place of an operator.
            For a list of kinds, a list with None for those that need none.
        bounds, log_transform: by the fields' names, as for a model.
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
    from dafilter._offline.fields import Fields
    from dafilter._offline.record import is_record, learned_in, write_record

    if not isinstance(ensemble, xr.Dataset):
        raise InputError(
            f"The ensemble must be an xarray Dataset, not a {type(ensemble).__name__}."
        )
    step = AnchoredKME() if step is None else step
    along = member_dimension(ensemble)
    names = _names_to_analyse(ensemble, along, variables)
    source = Fields(ensemble, along, names, {"bounds": bounds, "log_transform": log_transform})
    kinds = []
    for series, table in _with_predictions(observations, predicted):
        kinds += explained(series, source.model, table, len(source.labels))
    if source.is_lazy and not (is_tiny(source) or goes_by_tiles(as_step(step), kinds, source)):
        raise InputError(
            f"{type(step).__name__}, as it is set, must see the whole ensemble. Call .load() on the "
            "Dataset first, or use a filter that goes tile by tile, such as the LETKF or the default."
        )
    earlier = None if learned is None else learned_in(Path(learned))
    plan = plan_for(source, kinds, step, seed, earlier)
    fields, summaries = source.lazily(plan) if source.is_lazy else source.at_once(plan)
    if record is not None:
        with Claim(record) as claim, replacing(claim.path) as draft:
            require_replaceable(claim.path, is_record, "the record of an analysis")
            write_record(draft, plan, summaries, source.kinds)
    elif not source.is_lazy:
        for _ in summaries:  # going through them fills in the fields
            pass
    result = ensemble.copy()
    for name, old, values in zip(names, source.arrays, fields, strict=True):
        result[name] = as_analysed(ensemble.variables[name], xr.Variable(old.dims, values))
    forget_store(result)
    return result


def _names_to_analyse(
    ensemble: xr.Dataset, along: str, variables: Sequence[str] | str | None
) -> list[str]:
    from dafilter._offline.decoding import holds_real_numbers  # xarray is slow to import

    with_members = [name for name in fields_in(ensemble) if along in ensemble[name].dims]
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
