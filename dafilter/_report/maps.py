"""The maps of a result that lies on a grid."""

import contextlib
import json
from collections.abc import Iterator

import xarray as xr

from dafilter import diagnostics
from dafilter._report.markup import MOST_ROWS, picture
from dafilter._support.errors import InputError
from dafilter.diagnostics import _analysed as analysed
from dafilter.plots._maps import maps_of


def maps(result: xr.Dataset) -> Iterator[str]:
    described = json.loads(result.attrs.get("grid", "[]"))
    if not (analysed.is_analysis(result) or any(len(field["axes"]) > 1 for field in described)):
        return
    record = diagnostics.on_grid(result)
    for field in analysed.fields_of(record)[:MOST_ROWS]:
        caption = f"{field}. Dots are observations that were used, and crosses the others."
        with contextlib.suppress(InputError):  # a field without positions has no map
            yield picture(maps_of(record, field), caption)
