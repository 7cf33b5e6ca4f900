"""The target and the chosen nodes over time, before and after a change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ssem_jax.learn.stepwise.table import quantiles
from ssem_jax.report.style import BLUE, GREY, ORANGE, fixed_panels, label, styled

_MOST_POINTS = 150  # in a panel; more rounds are drawn in bins
_BAND = (0.05, 0.95)


class Stretch(NamedTuple):
    """A series in one log. NaN is a gap."""

    rounds: Int[np.ndarray, " rounds"]
    seconds: Float[np.ndarray, " rounds"] | None  # since 1970
    values: Float[np.ndarray, " rounds"]


class Timeline(NamedTuple):
    node: str | None
    shows: str  # "target", "own", or the name of a share, such as "errors"
    stretches: Sequence[Stretch]  # the log, or the baseline and the log


@styled
def timelines_figure(
    timelines: Sequence[Timeline], titles: Sequence[str], *, rounds: str, quantile: float | None
) -> Figure:
    """A row for each, with the baseline beside the log on one scale."""
    columns = len(timelines[0].stretches)
    figure, panels = fixed_panels(len(timelines), columns, row_height=1.6, gap=0.04, sharex="col", sharey="row")
    colours = [GREY, ORANGE] if columns == 2 else [BLUE]
    for row, timeline, title in zip(panels, timelines, titles, strict=True):
        for axes, stretch, colour in zip(row, timeline.stretches, colours, strict=True):
            _draw(axes, stretch, colour, quantile if timeline.shows == "target" else None)
        row[0].set_title(label(title, 100), y=1)
        row[0].yaxis.set_major_locator(MaxNLocator(3))
        row[0].ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 7))
    for axes, stretch, name in zip(panels[-1], timelines[0].stretches, ("Before", "After"), strict=False):
        is_timed = _is_timed(stretch)
        locator = AutoDateLocator(minticks=2, maxticks=7) if is_timed else MaxNLocator(6, integer=True)
        axes.xaxis.set_major_locator(locator)
        if is_timed:
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        along = "time" if is_timed else rounds
        axes.set_xlabel(f"{name} ({along})" if columns == 2 else along.capitalize())
    return figure


def _is_timed(stretch: Stretch) -> bool:
    return stretch.seconds is not None and bool(np.ptp(stretch.seconds) >= 1)


def _draw(axes: Axes, stretch: Stretch, colour: str, quantile: float | None) -> None:
    """Each bin's mean or quantile, in a band that holds nine of its ten rounds."""
    x = stretch.seconds / 86_400 if stretch.seconds is not None and _is_timed(stretch) else stretch.rounds + 1.0
    bins = _MOST_POINTS if quantile is None else int(np.clip(len(x) * (1 - quantile), 1, _MOST_POINTS))
    parts = np.array_split(np.argsort(x, kind="stable"), min(len(x), bins))
    middle = np.array([x[part].mean() for part in parts])
    line, low, high = np.full((3, len(parts)), np.nan)
    for index, part in enumerate(parts):
        values = np.sort(stretch.values[part][np.isfinite(stretch.values[part])])
        if len(values):
            line[index] = values.mean() if quantile is None else quantiles(values, quantile)
            low[index], high[index] = quantiles(values, _BAND)
    axes.fill_between(middle, low, high, color=colour, alpha=0.25, linewidth=0)
    is_sparse = len(parts) < 40 or np.isnan(line).any()
    axes.plot(middle, line, color=colour, linewidth=1.2, marker="." if is_sparse else "")
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25)
