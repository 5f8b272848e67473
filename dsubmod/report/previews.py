"""A cell of the shown column as an excerpt or a thumbnail.

Only pixels that were decoded and encoded anew reach the page, never a file's own bytes, and
nothing is fetched.
"""

from __future__ import annotations

import base64
import binascii
import io
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dsubmod.optimize.excerpts import excerpt
from dsubmod.report.columns import ShownColumn
from dsubmod.stores.ground import as_text, is_instance

_BRIEF, _LONGEST = 200, 1_500  # characters
_SIDE = 160  # of a thumbnail, in pixels
_COARSE_SIDE = 64  # smaller images are kept pixel for pixel
_MOST_PIXELS = 50_000_000  # decoded at once; a JPEG is decoded at a fraction of its size
# Pillow knows more, but runs other programs for some.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM")
_BACKDROP = "#e5e7eb"  # on which both white and black shapes can be seen
_IMAGE_NAME = re.compile(r"\.(jpe?g|png|webp|gif|bmp|tiff?|avif|p[pgb]m|svgz?|heic)(\?\S*)?$", re.I)
# Also the paths by which Windows reaches other machines.
_URL = re.compile(r"[a-z][a-z0-9+.-]+(://|::)|[/\\]{2}", re.I)
_BASE64 = re.compile(r"data:image/[\w.+-]+;base64,|(?=iVBORw0KGgo|/9j/|R0lGOD|UklGR)")
_LONGEST_PATH = 4096


class Preview(NamedTuple):
    text: str = ""
    longer: str = ""  # more of a text that was cut
    note: str = ""  # our own words: why there is no picture, or how long the text is
    image: str = ""  # a data URL
    coarse: bool = False  # enlarge it without smoothing

    def pixels(self) -> np.ndarray:
        from PIL import Image

        content = base64.b64decode(self.image.partition(",")[2])
        return np.asarray(Image.open(io.BytesIO(content)))


class _NoPicture(Exception):
    """Says why."""


def read_previews(column: ShownColumn, items: Iterable[int]) -> dict[int, Preview]:
    """Return the preview of each item, from one pass over the column."""
    rows = np.unique(np.fromiter(items, np.int64))
    cells = column.cells(rows) if len(rows) else ()
    return {
        row: _preview(cell, column, row) for row, cell in zip(rows.tolist(), cells, strict=True)
    }


def _preview(cell: Any, column: ShownColumn, row: int) -> Preview:
    if isinstance(cell, Mapping) and cell.keys() <= {"bytes", "path"}:
        cell = cell.get("bytes") or cell.get("path")
    if is_instance(cell, "torch", "Tensor"):
        cell = cell.detach().cpu().numpy()
    is_bytes = isinstance(cell, bytes | bytearray | memoryview) and not isinstance(cell, np.bytes_)
    try:
        if is_bytes and len(cell):
            return _thumbnail(io.BytesIO(cell))
        if is_instance(cell, "PIL.Image", "Image") or getattr(cell, "ndim", 0) > 1:
            return _thumbnail(cell)
    except _NoPicture as reason:
        return Preview(note=f"{len(cell):,} bytes: {reason}" if is_bytes else str(reason))
    boxed = np.empty(1, object)
    boxed[0] = None if is_bytes or is_instance(cell, "pandas.api.typing", "NAType") else cell
    text = as_text(boxed)[0]
    try:
        return (None if column.is_text else _picture_in(text, column, row)) or _text(text)
    except _NoPicture as reason:
        return Preview(excerpt(text, _BRIEF), note=str(reason))


def _text(text: str) -> Preview:
    brief, longer = excerpt(text, _BRIEF), excerpt(text, _LONGEST)
    if brief == longer:
        return Preview(brief, note="" if brief else "empty")
    return Preview(brief, longer, note=f"{len(text):,} characters")


def _picture_in(text: str, column: ShownColumn, row: int) -> Preview | None:
    """The picture that a text encodes or names; None for ordinary text."""
    if prefix := _BASE64.match(text):
        try:
            return _thumbnail(io.BytesIO(base64.b64decode(text[prefix.end() :])))
        except (binascii.Error, ValueError):
            return None
    is_named = len(text) <= _LONGEST_PATH and _IMAGE_NAME.search(text)
    if not is_named and (len(text) > _LONGEST_PATH or os.sep not in text):
        return None
    reason = "a URL, which is not fetched"
    if not _URL.match(text):
        reason = "no such file"
        for folder in dict.fromkeys([column.folder(row) or "", ""]):
            if os.path.isfile(path := os.path.join(folder, text)):  # so no pipe or device
                return _thumbnail_of_file(path)
    if is_named:
        raise _NoPicture(reason)
    return None


def _thumbnail_of_file(path: str) -> Preview:
    try:
        if not os.path.getsize(path):  # as the system's pseudo-files say, some of which never end
            raise _NoPicture("an empty file")
        with open(path, "rb") as file:
            return _thumbnail(file)
    except OSError as error:
        raise _NoPicture(f"cannot be read ({error.strerror})") from None


def _thumbnail(source: Any) -> Preview:
    """`source` is an open file, an array of pixels or an image."""
    from PIL import Image, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"):  # of damaged metadata, and of size
            image = _shrunk(_opened(source))
    except UnidentifiedImageError:
        raise _NoPicture("not an image that can be shown") from None
    except Image.DecompressionBombError:
        raise _NoPicture("too large an image") from None
    except _NoPicture:
        raise
    except Exception:  # decoders raise all kinds
        raise _NoPicture("a damaged image") from None
    coarse = max(image.size) <= _COARSE_SIDE
    kind, content = "png" if coarse else "jpeg", io.BytesIO()
    image.save(content, kind, quality=80)
    url = f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
    return Preview(image=url, coarse=coarse)


def _opened(source: Any) -> Any:
    from PIL import Image

    if isinstance(source, Image.Image):
        return source
    if not hasattr(source, "read"):
        return Image.fromarray(_as_bytes(np.asarray(source)))
    Image.init()
    image = Image.open(source, formats=[name for name in _FORMATS if name in Image.OPEN])
    width, height = image.size
    image.draft(None, (2 * _SIDE, 2 * _SIDE))
    if image.width * image.height > _MOST_PIXELS:
        raise _NoPicture(f"too large an image ({width:,} x {height:,})")
    return image


def _shrunk(image: Any) -> Any:
    """A small upright RGB copy, which has none of the original's metadata."""
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode[0] in "IF":  # more than 8 bits, which a conversion would clip
        image = Image.fromarray(_as_bytes(np.asarray(image)))
    image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    image.thumbnail((_SIDE, _SIDE))
    small = Image.new("RGB", image.size, _BACKDROP)
    small.paste(image, mask=image if image.mode == "RGBA" else None)
    return small


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Pixels as uint8 with the channels last. Other types are stretched over that range."""
    if pixels.ndim == 3 and pixels.shape[2] > 4 >= pixels.shape[0]:
        pixels = np.moveaxis(pixels, 0, 2)
    if pixels.ndim > 3 or pixels.shape[2:] > (4,) or pixels.dtype.kind not in "biuf":
        raise _NoPicture(f"an array of shape {pixels.shape}, which is no image")
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels.astype(np.float32), copy=False, posinf=0, neginf=0)
        pixels -= pixels.min()
        pixels *= 255 / (pixels.max() or 1)
        pixels = pixels.round().astype(np.uint8)
    return pixels[:, :, 0] if pixels.shape[2:] == (1,) else pixels
