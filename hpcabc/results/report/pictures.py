"""Figures as the page shows them, and as files."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

from hpcabc.results.plots.panels import CELL_INCHES, Panels
from hpcabc.rows import Array

_DOTS_PER_INCH = 150
# Text stays text, which a journal can edit; and the same figure gives the same file.
_VECTOR_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "hpcabc", "pdf.fonttype": 42}
_NO_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@dataclass(frozen=True)
class Picture:
    description: str
    data: str
    width: int
    height: int


@contextmanager
def _any_name() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show any name that the font cannot
        yield


def _picture(pixels: Array, description: str) -> Picture:
    content = io.BytesIO()
    image = Image.fromarray(pixels).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    image.save(content, "png", compress_level=3)
    return Picture(description, base64.b64encode(content.getvalue()).decode(), *image.size)


def _pictures(figure: Figure, title: str) -> list[Picture]:
    """One for each panel, so that the page can put as many side by side as there is room for."""
    figure.set_dpi(_DOTS_PER_INCH)
    with _any_name():
        (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())
    if not isinstance(figure, Panels):
        return [_picture(pixels, title)]
    (width, height), found = (round(inches * _DOTS_PER_INCH) for inches in CELL_INCHES), []
    for place, panel in enumerate(figure.axes):
        row, column = divmod(place, figure.columns)
        cell = pixels[len(pixels) % height + row * height :, column * width :][:height, :width]
        name = panel.get_title() or f"{panel.get_ylabel()} against {panel.get_xlabel()}"
        found.append(_picture(cell, f"{title}: {name}"))
    return found


def _legend_of(figure: Figure) -> list[tuple[str, str]]:
    """The names and colours that the panels' pictures leave out."""
    found = []
    for legend in figure.legends if isinstance(figure, Panels) else ():
        handles: list[Any] = legend.legend_handles
        for text, handle in zip(legend.texts, handles, strict=True):
            colour = handle.get_color() if hasattr(handle, "get_color") else handle.get_facecolor()
            found.append((text.get_text(), to_hex(colour, keep_alpha=True)))
    return found


def _as_file(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    with _any_name(), matplotlib.rc_context(_VECTOR_SETTINGS):
        figure.savefig(content, format=kind, metadata=_NO_DATE[kind])
    return content.getvalue()


@dataclass(frozen=True)
class Drawing:
    pictures: list[Picture]
    legend: list[tuple[str, str]]
    file: bytes

    @staticmethod
    def of(figure: Figure, title: str, kind: str) -> "Drawing | None":
        """`kind` is the file's format."""
        if not figure.axes:
            return None
        return Drawing(_pictures(figure, title), _legend_of(figure), _as_file(figure, kind))
