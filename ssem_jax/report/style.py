"""The look that all figures share."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

BLUE, ORANGE, GREY, INK = "#1f6fb2", "#d95f02", "#8a94a0", "#1c2530"
COLOURS = (BLUE, ORANGE, "#1b9e77", "#7570b3", "#e7298a", "#a6761d", "#56b4e9", "#66a61e", "#e6ab02", "#666666", INK)

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name with dollar signs is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser draws the text, so names in any script are legible
    "svg.hashsalt": "ssem",
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "legend.frameon": False,
}


def styled(draw: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Draw in the shared style, and leave matplotlib's global settings as they were."""

    @wraps(draw)
    def in_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def canvas(height: float, width: float = 9.0) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def fixed_panels(
    rows: int, columns: int, *, row_height: float, gap: float, title_lines: int = 1, **sharing: Any
) -> tuple[Figure, Any]:
    """A grid whose margins are set beforehand, since fitting them draws the figure twice."""
    title = 0.1 + 0.17 * title_lines  # inches
    between = title + 0.1 * (2 + title_lines)
    height = rows * row_height + 0.3
    margins = {"left": 0.08, "right": 0.99, "top": 1 - title / height, "bottom": 0.55 / height}
    gaps = {"hspace": between / (row_height - between), "wspace": gap}
    figure = Figure(figsize=(9, height))
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | gaps, **sharing)


def label(name: str, most: int = 28) -> str:
    """A name that fits on an axis. XML has no way to write control characters."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return printable if len(printable) <= most else printable[: most - 1] + "…"
