"""How the forecasts from each analysis turned out, by how far ahead they looked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dafilter._series.observations import UNPREDICTED
from dafilter._support.arguments import Array, Indices, Mask, as_number
from dafilter._support.errors import InputError
from dafilter.diagnostics._learned import cycles_learned_from, with_caveat
from dafilter.diagnostics._series import (
    as_run,
    assimilated_cycles,
    each_series,
    has_many_series,
    mean_and_standard_error,
    model_times,
    scored,
    sensor_labels,
    whole_turns,
)
from dafilter.diagnostics._verdict import Verdict

YARDSTICKS = ("persistence", "climatology", "open_loop")
_SLACK = 1e-6  # of a lead
_FEWEST_FORECASTS = 20


def scores_by_lead(
    result: xr.Dataset,
    level: float = 0.9,
    *,
    issued: tuple[Any, Any] | None = None,
    burn_in: int | None = None,
) -> xr.Dataset:
    """The scores of a run's forecasts against the observations that came later.

    They come from the members and the error law, so they are right for skewed forecasts and counts.

    Args:
        result: of a run with `leads`, or of many series.
        level: of the central interval whose coverage is wanted.
        issued: (first, last); score only the forecasts that start between these times.
        burn_in: leave out those that start in so many cycles. By default the case's.

    Returns:
        A Dataset (lead, sensor), and along any `series`. It has the number of `forecasts` that met an
        observation, and their `bias`, `rmse`, `crps`, weighted interval score `wis` and `coverage`.
        `persistence_crps`, `climatology_rmse`, `open_loop_wis` and so on are the yardsticks' scores,
        and `skill_over_persistence` is 1 − the ratio of the two CRPS. `failed` counts the forecasts
        in which the model failed. With a truth there are `state_rmse` and `state_spread` too.

    Example:
        >>> import dafilter as da
        >>> run = da.run_case("nile", {"filter": "etkf", "forecast.leads": [1, 5]})
        >>> da.diagnostics.scores_by_lead(run).forecasts.values.ravel().tolist()
        [99, 95]
    """
    level = as_number(level, "level", above=0, most=1)
    if has_many_series(result):
        return _of_many(result, level, issued, burn_in)
    cases = _Cases(result, issued, burn_in)
    leads = [cases.scores(place, level) for place in range(len(cases.leads))]
    _, labels = sensor_labels(cases.kept)
    found = xr.Dataset(
        {name: (("lead", "sensor"), [lead[name] for lead in leads]) for name in leads[0]},
        {"lead": cases.whole.lead.variable, **labels},
        {"level": level},
    )
    found["failed"] = cases.starts.lead_failed.sum("time").astype(int).variable
    if "truth" in cases.kept:
        found = found.assign(cases.of_state())
    if "lead_caveat" in result.attrs:
        found.attrs["caveat"] = result.attrs["lead_caveat"]
    return with_caveat(found, cases.starts)


def _of_many(result: xr.Dataset, level: float, issued: Any, burn_in: int | None) -> xr.Dataset:
    found = {
        label: scores_by_lead(run, level, issued=issued, burn_in=burn_in)
        for label, run in each_series(result)
    }
    along = xr.Variable("series", np.array(list(found)))
    joined = xr.concat(
        found.values(), along, data_vars="all", coords="different", compat="equals", join="outer"
    )
    joined = joined.reindex(series=result.series.values)  # one that failed at once has no score
    return joined.assign(
        {name: joined[name].fillna(0).astype(int) for name in ("forecasts", "failed")}
    )


class _Cases:
    """Each observation that counts, as one entry of flat arrays.

    Attributes:
        starts: the rows of the result from which the forecasts that count were issued.
    """

    def __init__(self, result: xr.Dataset, issued: Any, burn_in: int | None) -> None:
        self.whole = as_run(result)
        if "lead" in self.whole.coords and "lead" not in self.whole.dims:
            raise InputError("Keep the dimension of the leads, as in result.sel(lead=[7]).")
        if issued is not None and not (isinstance(issued, tuple | list) and len(issued) == 2):
            raise InputError(f"issued must be two times, (first, last), not {issued!r:.40}.")
        if "verified_error" not in self.whole or "lead" not in self.whole.dims:
            raise InputError("This run made no forecasts from its analyses. Give it `leads`.")
        self.kept = scored(self.whole, burn_in)
        self.leads = self.whole.lead.values
        self.starts = self.kept
        self._first = -np.inf  # a slice of a run keeps the scores of forecasts from before it
        self._last = np.inf
        if issued is not None:
            self.starts = self.kept.sel(time=slice(*issued))
        times = model_times(self.starts)
        if issued is not None or self.kept.cycle[0] > self.whole.cycle[0]:
            self._first = times.min(initial=np.inf)
            self._last = times.max(initial=-np.inf)

        kept = self.kept
        self.count, _ = sensor_labels(kept)
        self._at = np.nonzero(~np.isin(kept.observation_flag.values, UNPREDICTED))
        rows, slots = self._at
        self.sensors: Indices = (
            self._flat("sensor_index").astype(np.intp) if "sensor_index" in kept else slots
        )
        self.times = (
            self._flat("observation_time")
            if "observation_time" in kept
            else model_times(kept)[rows]
        )
        self._yardsticks = {
            "climatology": self._of_climatology(),
            "open_loop": self._of_open_loop(),
        }

    def of_lead(self, place: int) -> dict[str, Array]:
        """The verified variables, with NaN for all that do not count."""
        lead = self.leads[place]
        starts = self.times - lead
        counts = (starts >= self._first - _SLACK * lead) & (starts <= self._last + _SLACK * lead)
        names = (str(name) for name in self.kept.data_vars if str(name).startswith("verified_"))
        return {
            name.removeprefix("verified_"): np.where(counts, self._flat(name, lead=place), np.nan)
            for name in names
        }

    def scores(self, place: int, level: float) -> dict[str, Any]:
        own = self.of_lead(place)
        is_met = ~np.isnan(own["error"])
        persistence = self.of_persistence(place)
        scores: dict[str, Any] = {
            "forecasts": np.bincount(self.sensors[is_met], minlength=self.count)
        }
        scores["bias"] = self._mean(-own["error"], is_met)
        scores |= self._summed_up(own, is_met, level, "")
        for name, terms in ({"persistence": persistence} | self._yardsticks).items():
            scores |= self._summed_up(terms, is_met, level, f"{name}_")
            both = is_met & ~np.isnan(terms["crps"])
            theirs = self._mean(terms["crps"], both)
            ratio = self._mean(own["crps"], both) / np.where(theirs > 0, theirs, np.nan)
            scores[f"skill_over_{name}"] = 1 - ratio
        return scores

    def of_state(self) -> dict[str, Any]:
        """Over the model's own components, where the run has a row at the forecast's end."""
        times = model_times(self.kept)
        errors: list[float] = []
        spreads: list[float] = []
        for place, lead in enumerate(self.leads):
            ends = model_times(self.starts) + lead
            rows = np.searchsorted(times, ends - _SLACK * lead).clip(max=len(times) - 1)
            met = np.flatnonzero(abs(times[rows] - ends) <= _SLACK * lead)
            forecasts = self.starts.isel(lead=place, time=met)
            misses = forecasts.lead_mean - self.kept.truth.values[rows[met]]
            if "state_period" in misses.coords:
                misses = misses - whole_turns(misses)
            for found, table in ((errors, misses), (spreads, forecasts.lead_spread)):
                found.append(float((table**2).mean() ** 0.5) if len(met) else np.nan)
        return {"state_rmse": ("lead", errors), "state_spread": ("lead", spreads)}

    def _flat(self, name: str, **place: int) -> Array:
        return np.asarray(self.kept[name].isel(place).values[self._at])

    def _mean(self, terms: Array, is_met: Mask) -> Array:
        chosen = is_met & ~np.isnan(terms)
        counts = np.bincount(self.sensors[chosen], minlength=self.count)
        totals = np.bincount(self.sensors[chosen], terms[chosen], self.count)
        return np.asarray(totals / np.where(counts, counts, np.nan))

    def _summed_up(
        self, terms: dict[str, Array], is_met: Mask, level: float, prefix: str
    ) -> dict[str, Array]:
        scores = {"rmse": self._mean(terms["error"] ** 2, is_met) ** 0.5}
        scores |= {name: self._mean(terms[name], is_met) for name in ("crps", "wis")}
        if "below" in terms:
            scores["coverage"] = self._mean(covered(terms["below"], terms["equal"], level), is_met)
        return {prefix + name: values for name, values in scores.items()}

    def _of_open_loop(self) -> dict[str, Array]:
        names = {name: f"open_loop_{name}" for name in ("crps", "wis", "below", "equal")}
        names["error"] = "open_loop_innovation"
        unknown = np.full(len(self.sensors), np.nan)
        return {key: self._flat(x) if x in self.kept else unknown for key, x in names.items()}

    def of_persistence(self, place: int) -> dict[str, Array]:
        """The last value, with any of the sensor's changes over this lead, either way.

        Without that spread, a forecast that only adds error bars would seem to have skill.
        """
        changes = self._flat("verified_persistence_error", lead=place)
        return self._by_own_record(changes, is_mirrored=True)

    def _of_climatology(self) -> dict[str, Array]:
        """Each sensor's own record, as a forecast for all times. An angle has none."""
        values = self._flat("observation")
        periods = self.kept.coords.get("sensor_period")
        if periods is not None:
            values = np.where(periods.values[self.sensors] > 0, np.nan, values)
        return self._by_own_record(values, is_mirrored=False)

    def _by_own_record(self, values: Array, is_mirrored: bool) -> dict[str, Array]:
        """The scores of each value, if its forecast is the distribution of all its sensor's."""
        terms = {name: np.full(len(values), np.nan) for name in ("error", "crps", "wis")}
        levels = self.whole["quantile"].values
        known = np.flatnonzero(~np.isnan(values))
        order = known[np.argsort(self.sensors[known], kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(self.sensors[order])) + 1):
            if not len(own):
                continue
            seen = values[own]
            record = np.sort(np.concatenate([seen, -seen]) if is_mirrored else seen)
            misses = np.quantile(record, levels, method="inverted_cdf") - seen[:, None]
            terms["error"][own] = seen - record.mean()
            terms["crps"][own] = _distances(seen, record) - _distances(record, record).mean() / 2
            terms["wis"][own] = (2 * ((misses > 0) - levels) * misses).mean(axis=1)
        return terms


def _distances(values: Array, record: Array) -> Array:
    """The mean distance of each value from all of the rising `record`, by running sums."""
    below = np.searchsorted(record, values)
    sums = np.append(0.0, record.cumsum())
    return np.asarray(
        ((2 * below - len(record)) * values + sums[-1] - 2 * sums[below]) / len(record)
    )


def held_back(run: xr.Dataset) -> tuple[Any, Any] | None:
    """The starts of the forecasts that saw only data which nothing was learned from, if many."""
    learned = 0 if has_many_series(run) else cycles_learned_from(run)
    if not learned or assimilated_cycles(run) - learned < 2 * _FEWEST_FORECASTS:
        return None
    return run.time.values[learned - 1], run.time.values[-1]


def covered(below: Array, equal: Array, level: float) -> Array:
    """How much of each observation lies inside its forecast's central interval, from 0 to 1.

    A count on the interval's edge lies partly inside, so that a right forecast of counts covers just
    `level` of them (Czado, Gneiting and Held 2009).
    """
    low = (1 - level) / 2
    high = 1 - low
    overlap = (np.minimum(below + equal, high) - np.maximum(below, low)).clip(0)
    is_inside = (below >= low - 1e-9) & (below < high - 1e-9)
    inside = np.where(equal > 0, overlap / np.where(equal > 0, equal, 1.0), is_inside)
    return np.asarray(inside + 0 * below)


def pooled(scores: xr.Dataset) -> xr.Dataset:
    """For each lead, over all sensors and series. Each forecast counts alike."""
    over = [name for name in ("series", "sensor") if name in scores.dims]
    counts = scores.forecasts

    def mean(values: xr.DataArray, over: Any = over) -> xr.DataArray:
        weights = counts.where(values.notnull(), 0)
        return (values * weights).sum(over) / weights.sum(over).where(lambda total: total > 0)

    found = xr.Dataset({"forecasts": counts.sum(over)}, attrs=scores.attrs)
    found["failed"] = scores.failed.sum(over[:-1])
    for name in map(str, scores.data_vars):
        if name.startswith("state_"):
            found[name] = scores[name].mean(over[:-1])
        elif name.endswith("rmse"):
            found[name] = mean(scores[name] ** 2) ** 0.5
        elif name not in found and not name.startswith("skill"):
            found[name] = mean(scores[name])
    for name in YARDSTICKS:
        # Series share a sensor's units, but sensors need not share theirs.
        theirs = scores[f"{name}_crps"]
        ours = theirs * (1 - scores[f"skill_over_{name}"])
        ratios = mean(ours, over[:-1]) / mean(theirs.where(ours.notnull()), over[:-1])
        found[f"skill_over_{name}"] = 1 - ratios.mean("sensor")
    return found


def forecast_verdicts(runs: list[xr.Dataset], burn_in: int | None = None) -> Iterator[Verdict]:
    """Of one run, or of several series together. Neighbouring forecasts share their errors."""
    every = [_Cases(run, held_back(run), burn_in) for run in runs]
    leads = every[0].leads
    terms = [[cases.of_lead(place) for cases in every] for place in range(len(leads))]
    narrow = []
    wide = []
    poor = []
    for place, (lead, of_lead) in enumerate(zip(leads, terms, strict=True)):
        outer, doubt = _over_time(every, [covered(x["below"], x["equal"], 0.9) for x in of_lead])
        inner, inner_doubt = _over_time(
            every, [covered(x["below"], x["equal"], 0.5) for x in of_lead]
        )
        if outer < 0.9 - max(0.08, 2.5 * doubt):
            narrow.append((lead, outer))
        elif inner > 0.5 + max(0.17, 2.5 * inner_doubt) and outer > 0.9:
            wide.append((lead, inner))
        losses = [_loss_to_persistence(cases, place) for cases in every]
        loss, doubt = _over_time(every, losses)
        if loss > max(0.05, 2.5 * doubt):
            poor.append(lead)
    # No size of the noise mends both.
    mixed = "Other leads err the other way, so the model lacks something, such as a season. Add it."
    if narrow:
        lead, share = min(narrow, key=lambda pair: pair[1])
        yield Verdict(
            "intervals-too-narrow",
            f"The forecasts' intervals are too narrow: at the lead {lead:g}, the 90% one holds "
            f"{share:.0%} of the observations",
            mixed
            if wide
            else "Give the model more noise, its parameters a drift, or its forcing an error. With "
            "under 40 members, use more.",
        )
    if wide:
        lead, share = max(wide, key=lambda pair: pair[1])
        yield Verdict(
            "intervals-too-wide",
            f"The forecasts' intervals are too wide: at the lead {lead:g}, the 50% one holds "
            f"{share:.0%} of the observations",
            mixed
            if narrow
            else "Lower the model's noise or the drift, or check the size of the observations' errors.",
        )
    if poor:
        yield Verdict(
            "forecasts-without-skill",
            f"At the lead {poor[0]:g} the forecasts are worse than repeating the last observation",
            "Look at their bias in `scores_by_lead`. The model may be wrong at that range.",
        )
    failed = sum(int(cases.starts.lead_failed.max("lead").sum()) for cases in every)
    if failed:
        yield Verdict(
            "forecasts-failed",
            f"The model failed in the forecasts from {failed} analyses, and the scores lack those",
            "Give it bounds or a shorter dt, or set replace_failed.",
        )


def _loss_to_persistence(cases: _Cases, place: int) -> Array:
    """In units of each sensor's mean score for persistence."""
    theirs = cases.of_persistence(place)["crps"]
    is_known = ~np.isnan(theirs)
    totals = np.bincount(cases.sensors[is_known], theirs[is_known], cases.count)
    counts = np.bincount(cases.sensors[is_known], minlength=cases.count)
    scale = np.where(totals > 0, totals / counts.clip(1), np.nan)
    return np.asarray((cases.of_lead(place)["crps"] - theirs) / scale[cases.sensors])


def _over_time(every: list[_Cases], terms: list[Array]) -> tuple[float, float]:
    """The mean, and its standard error from the means at each time. NaN if there are too few."""
    values = np.concatenate(terms)
    is_known = ~np.isnan(values)
    if np.count_nonzero(is_known) < _FEWEST_FORECASTS:
        return np.nan, np.nan
    times = np.concatenate([cases.times for cases in every])[is_known]
    _, which = np.unique(times, return_inverse=True)
    means = np.bincount(which, values[is_known]) / np.bincount(which)
    _, doubt = mean_and_standard_error(xr.DataArray(means))
    by_chance = 0.3 / np.sqrt(len(which))  # a short record can be even by luck
    return float(values[is_known].mean()), float(np.maximum(doubt, by_chance))
