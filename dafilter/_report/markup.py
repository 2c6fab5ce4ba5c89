"""The elements of a page. Every text goes through `escape`."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape

import xarray as xr
from matplotlib.figure import Figure

MOST_ROWS = 12  # of sensors; the least healthy are shown


HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>dafilter report</title>
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-top: 1px solid #ccc; padding-top: 1rem }
img { max-width: 100% }
figure { margin: 1.5rem 0 }
figcaption, summary { color: #555; font-size: 0.9rem }
table { border-collapse: collapse; margin: 1rem 0; font-size: 0.9rem }
td, th { text-align: left; padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #e4e4e4 }
pre { overflow-x: auto }
.good, .bad { padding: 0.6rem 1rem; border-left: 5px solid }
.good { background: #eaf6ec; border-color: #2e7d32 }
.bad { background: #fdf0e6; border-color: #c4510c }
</style>
<h1>dafilter report</h1>
"""


def html_tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def note(good: bool, finding: str, remedy: str) -> str:
    return f'<p class="{"good" if good else "bad"}">{html_tag("b", finding)} {escape(remedy)}</p>'


def html_table(header: Sequence[object], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(
            html_tag(tag, f"{c:.4g}" if isinstance(c, float) else c) for c in cells
        )

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def picture(figure: Figure, caption: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}{html_tag('figcaption', caption)}</figure>"


def side_by_side(
    result: xr.Dataset, *drawings: Callable[..., object], height: float = 2.8
) -> Figure:
    figure = Figure(figsize=(9, height), layout="constrained")
    for draw, ax in zip(drawings, figure.subplots(1, len(drawings), squeeze=False)[0], strict=True):
        draw(result, ax=ax)
    return figure
