"""The sections of a report about analyses of files."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dafilter import diagnostics
from dafilter._report.maps import maps
from dafilter._report.markup import MOST_ROWS, html_table, html_tag, note, picture
from dafilter.diagnostics import _analysed as analysed
from dafilter.diagnostics._experiment import times_of
from dafilter.plots._experiment import fit_by_time_and_level


def series_among(results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The analyses in the order of their times, if they are of one state and of different data."""
    records = {name: result for name, result in results.items() if analysed.is_analysis(result)}
    data = [x.observation.values.tobytes() for x in records.values() if x.sizes["obs"]]
    states = {record.attrs["fields"] for record in records.values()}
    if len(records) < 2 or len(states) > 1 or len(set(data)) < len(data):
        return {}
    names = list(records)
    return {names[k]: records[names[k]] for k in np.argsort(times_of(list(records.values())))}


def of_experiment(series: dict[str, xr.Dataset]) -> Iterator[str]:
    records = list(series.values())
    title = f"{len(records)} analyses, {next(iter(series))} to {list(series)[-1]}"
    found = diagnostics.verdicts(records)
    yield from (note(False, f"{title}: {verdict.finding}.", verdict.remedy) for verdict in found)
    if not found:
        yield note(True, f"{title}: no fault found.", "The forecasts are as good as they claim.")
    yield html_tag("h2", title)
    yield from _by_kind(records)
    counts = diagnostics.observation_statistics(records).observations
    kinds = counts.sortby(-counts).kind.values[:MOST_ROWS].tolist()
    if kinds:
        caption = "At the observations that were used. The error should be as large as is expected."
        yield picture(fit_by_time_and_level(records, kinds), caption)


def _by_kind(records: list[xr.Dataset]) -> Iterator[str]:
    for group in ("used", "withheld"):
        table = diagnostics.observation_statistics(
            records, withheld=group == "withheld"
        ).to_pandas()
        if len(table):
            labels = (str(x).replace("_", " ").replace("rmse", "RMSE") for x in table.columns[1:])
            yield html_table(["kind", group, *labels], table.itertuples())  # type: ignore[operator]


def of_analysis(record: xr.Dataset) -> Iterator[str]:
    yield html_tag("p", f"{record.attrs['title']}: {record.attrs['members']} members")
    yield html_table([], analysed.key_figures(record).items())
    yield from _by_kind([record])
    yield from maps(record)
