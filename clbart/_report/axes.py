"""What all figures share: colours, labels that stay text, log axes, and rendering."""

import io
import os
import sys
import textwrap
import threading
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from clbart._report.fonts import LetteredFigure

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED)
GREY = "#666666"
WIDTH = 8.0
FONT = 9

_RENDERING = threading.Lock()  # matplotlib is not thread-safe.
if sys.platform != "win32":  # A child that is forked while a figure is drawn must find it free.
    os.register_at_fork(
        before=_RENDERING.acquire,
        after_in_parent=_RENDERING.release,
        after_in_child=_RENDERING.release,
    )


@dataclass(frozen=True)
class Picture:
    """A rendered figure."""

    png: bytes
    pdf: bytes


def label(text: object, width: int = 34, lines: int = 3) -> str:
    """Wrap a user's text, and keep matplotlib from reading it as mathematics."""
    printable = "".join(c if c.isprintable() else " " for c in str(text))
    if wide := sum(unicodedata.east_asian_width(c) in "WF" for c in printable):
        width = max(width * len(printable) // (len(printable) + wide), 2)
    wrapped = textwrap.wrap(printable, width) or [""]
    if len(wrapped) > lines:  # The end of a long label is what tells it from its neighbours.
        wrapped = [*wrapped[: lines - 1], "…" + " ".join(wrapped)[-(width - 1) :]]
    return "\n".join(wrapped).replace("$", r"\$")


def height_of(labels: Sequence[str], per_line: float = 0.17) -> float:
    """Return the inches that a column of wrapped labels needs."""
    return len(labels) * (
        0.1 + per_line * max((text.count("\n") + 1 for text in labels), default=1)
    )


def tidy(axes: Axes) -> Axes:
    """Remove what is not needed."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT)
    for text in (axes.xaxis.label, axes.yaxis.label):
        text.set_fontsize(FONT)
    return axes


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of so many panels, each ``height`` inches high."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = LetteredFigure(figsize=(WIDTH, rows * height + 0.5), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for position in range(count, len(grid)):
        grid[position].remove()
        grid[position - columns].xaxis.set_tick_params(labelbottom=True)
    return figure, [tidy(axes) for axes in grid[:count]]


def say_if_cut(figure: Figure, shown: int, of: int, what: str) -> Figure:
    """Say on a figure that it has no room for everything."""
    if shown < of:
        text = f"Only {shown:,} of the {of:,} {what} are shown; the tables have them all."
        figure.suptitle(text, fontsize=FONT - 1, color=GREY, style="italic")
    return figure


class _RatioLocator(ticker.Locator):
    """Round ratios for a log axis, be its range 0.99 to 1.03 or 0.01 to 100."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high / low < 4.5:
            return list(ticker.MaxNLocator(self._most, steps=[1, 2, 5, 10]).tick_values(low, high))
        small = (2, 4) if low > 0.1 else ()  # Their powers below that have too many digits.
        if not small and high / low < 30:
            return [m * 10.0**e for e in range(int(np.log10(low)) - 1, 2) for m in (1, 3)]
        for base in (*small, *(10.0**power for power in (1, 2, 5, 10, 50))):
            powers = np.arange(np.ceil(np.log(low) / np.log(base)), np.log(high) / np.log(base))
            if len(powers) <= self._most + 1:
                break
        return list(float(base) ** powers)


def ratio_axis(axes: Axes, which: str = "x", most: int = 6) -> None:
    """Make an axis logarithmic, with plain numbers and a line at 1."""
    axis: Axis = axes.xaxis if which == "x" else axes.yaxis
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    (axes.axvline if which == "x" else axes.axhline)(1, color=GREY, lw=0.8, ls="--", zorder=0)
    axis.set_major_locator(_RatioLocator(most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.8g}"))
    axis.set_minor_locator(ticker.NullLocator())


def name_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def intervals(
    axes: Axes, rows: Any, table: pd.DataFrame, columns: Sequence[str], **style: Any
) -> None:
    """Draw estimates with their intervals, from columns (estimate, lower, upper)."""
    estimate, lower, upper = (table[c].to_numpy(float).clip(-1e100, 1e100) for c in columns)
    style = {"color": BLUE, "marker": "o"} | style
    axes.hlines(rows, lower, upper, color=style["color"], lw=1.5)
    axes.plot(estimate, rows, ls="none", ms=5, **style)


def render(draw: Callable[[], Figure]) -> Picture:
    """Draw a figure, as PNG and as PDF."""
    png, pdf = io.BytesIO(), io.BytesIO()
    titles_stay = rc_context({"axes.titley": 1.0})  # To look for a better place takes long.
    with _RENDERING, titles_stay, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        assert isinstance(figure, LetteredFigure)
        figure.set_dpi(min(150, 30_000 / figure.get_figheight()))
        FigureCanvasAgg(figure)
        figure.fix_layout()
        figure.savefig(png, format="png", dpi=figure.dpi)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(png.getvalue(), pdf.getvalue())
