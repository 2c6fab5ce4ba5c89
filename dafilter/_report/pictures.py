"""Figures as files that say who drew them, so that only those are ever drawn over."""

from __future__ import annotations

import gzip
import math
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dafilter._storage.archive import replacing
from dafilter._support.errors import InputError
from dafilter._support.ownership import contains, require_replaceable, start_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVERVIEW_DPI = 130
_SIGNATURE = "Drawn by dafilter"
_SOFTWARE_TAG = 305  # in Exif and TIFF
_PDF_OF_MATPLOTLIB = b"%PDF-1.4\n%\xac\xdc \xab\xba"
_SIZE_IN_POINTS = re.compile(
    rb'width="([\d.]+)pt" height="([\d.]+)pt"'
    rb"|/MediaBox \[ 0 0 ([\d.]+) ([\d.]+) \]"
    rb"|%%HiResBoundingBox: 0\.0+ 0\.0+ ([\d.]+) ([\d.]+)"
)
_LARGEST = 10**8  # bytes; no figure of ours comes near


def require_drawable(path: Path) -> None:
    """For a run's overview. It is said before the run, not after it."""
    from matplotlib.backend_bases import FigureCanvasBase

    if _format_of(path) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot draw to {path}. End its name in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    require_replaceable(path, _is_overview, "a picture")


def save_picture(figure: Figure, path: Path, dpi: int) -> None:
    """The caller has made sure that `path` may be replaced."""
    form = _format_of(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=form, dpi=dpi, **_signing(form))


def is_signed(path: Path) -> bool:
    start = start_of(path)
    if start.startswith(b"%PDF") and not start.startswith(_PDF_OF_MATPLOTLIB):
        return False  # a paper that includes our figure may include its signature too
    return contains(path, _SIGNATURE) or _SIGNATURE.encode() in _content_of(path)


def _format_of(path: Path) -> str:
    return path.suffix[1:].lower()


def _signing(form: str) -> dict[str, Any]:
    """The arguments of `savefig` that put the signature into a file of this format."""
    from PIL import Image

    if form == "png":
        return {"metadata": {"Software": _SIGNATURE}}
    if form in ("pdf", "svg", "svgz", "ps", "eps"):
        return {"metadata": {"Creator": _SIGNATURE}}
    if form == "gif":
        return {"pil_kwargs": {"comment": _SIGNATURE}}
    if form in ("jpg", "jpeg", "tif", "tiff", "webp", "avif"):
        exif = Image.Exif()
        exif[_SOFTWARE_TAG] = _SIGNATURE
        return {"pil_kwargs": {"exif": exif}}
    return {}


def _content_of(path: Path) -> bytes:
    try:
        with (gzip.open if _format_of(path) == "svgz" else open)(path, "rb") as file:
            return bytes(file.read(_LARGEST))
    except (OSError, EOFError, zlib.error):
        return b""


def _is_overview(path: Path) -> bool:
    """Earlier releases signed none. Theirs are known by a size that is peculiar to them."""
    if is_signed(path):
        return True
    width, height = _inches_of(path)
    heights = [1 + 1.7 * panels for panels in range(1, 8)]
    is_as_high = any(math.isclose(height, known, abs_tol=0.01) for known in heights)
    return width == 9 and is_as_high


def _inches_of(path: Path) -> tuple[float, float]:
    """Zeros if they cannot be told."""
    from PIL import Image

    content = _content_of(path)
    found = _SIZE_IN_POINTS.search(content)
    if found and b"Matplotlib" in content:
        width, height = (float(number) / 72 for number in found.groups() if number)
        return width, height
    try:
        with Image.open(path) as image:
            return image.width / OVERVIEW_DPI, image.height / OVERVIEW_DPI
    except (OSError, ValueError, Image.DecompressionBombError):
        return 0.0, 0.0
