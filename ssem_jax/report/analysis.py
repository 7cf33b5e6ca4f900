"""The page for the analysis of a log."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ssem_jax.learn.stepwise.table import Column
from ssem_jax.report.figures import choices_figure, regret_figure
from ssem_jax.report.network import MOST_NODES, network_figure
from ssem_jax.report.page import render
from ssem_jax.report.style import BLUE, ORANGE, fixed_panels, label, styled
from ssem_jax.report.timelines import Timeline, timelines_figure
from ssem_jax.report.words import words_of

if TYPE_CHECKING:
    from ssem_jax.simulation.loop import Trace

_MOST_CURVES = 12
_MOST_DOTS = 1500
_MOST_TIMELINES = 9
_TITLES = {"fix": "Which nodes to fix", "source": "Which nodes cause the most on their own", "change": "What changed"}

Json = dict[str, Any]
Line = list[tuple[Json, list["Line"]]]  # steps, each with the side branches that leave it
EdgeData = tuple[Column, Column, Column]  # the source, what it passes on, and what is left over at the target


def analysis_page(
    summary: Json,
    timelines: Sequence[Timeline],
    curves: Callable[[list[tuple[int, int]]], list[EdgeData]],
    traces: Mapping[str, "Trace"],
) -> bytes:
    names = list(summary["nodes"])
    steps = [step for path in summary["paths"].values() for step in path]
    edges = sorted(summary["edges"], key=lambda edge: -edge["strength"] * edge["rounds"] ** 0.5)
    shared = {
        "title": _TITLES[summary["question"]],
        "words": words_of(summary),
        "timelines": _timelines(summary, timelines[:_MOST_TIMELINES]) if timelines else None,
        "lines": {name: _line(path, path[0]) for name, path in summary["paths"].items()},
        "largest_step": max((abs(step["effect"]) for step in steps), default=0),
        "strongest": edges,
        "network": _graph_figure(summary, names) if edges and len(names) <= MOST_NODES else None,
    }
    if summary["question"] == "change":
        return render("change.html", **summary, **shared)
    drawn = curves([(names.index(edge["from"]), names.index(edge["to"])) for edge in edges[:_MOST_CURVES]])
    regrets = {name: np.asarray(trace.regret) for name, trace in traces.items()}
    choices = {name: np.asarray(trace.x) for name, trace in traces.items()}
    return render(
        "analysis.html",
        **summary,
        **shared,
        largest_effect=max(abs(node["total_effect"]["value"] or 0) for node in summary["nodes"].values()),
        is_weighted=summary["target"] is None and any(node["weight"] != 1 for node in summary["nodes"].values()),
        curves_drawn=len(drawn),
        curves=_curves_figure(drawn, edges) if drawn else None,
        regret=regret_figure(regrets, unit=summary["unit"]) if traces else None,
        choices=choices_figure(choices, names) if traces else None,
    )


def _timelines(summary: Json, timelines: Sequence[Timeline]) -> Figure:
    words = words_of(summary)
    unit = f" ({summary['unit']})" if summary["unit"] else ""
    per_call = " per call" * (summary["question"] == "change" and summary["round"] == "trace")
    shown = {
        "own": f"{words.own}{per_call}{unit}",
        "value": f"{words.value}{unit}",
        "errors": "share of calls that fail there",
        "calls": "calls for each call of its callers" if summary["round"] == "trace" else "calls per trip",
        "reporting": "share of rounds in which it reports",
        "mix": "share of rounds with the value that rose",
    }
    titles = [
        f"The {words.target}{unit}" if each.shows == "target" else f"{each.node}: {shown[each.shows]}"
        for each in timelines
    ]
    return timelines_figure(timelines, titles, rounds=summary["round"], quantile=summary["quantile"])


def _line(path: list[Json], first: Json) -> Line:
    """It follows the longest way on, so that branches are short and indents few."""
    branches = sorted((_line(path, step) for step in reversed(path) if step["via"] == first["node"]), key=len)
    return [(first, branches[:-1]), *(branches[-1] if branches else [])]


def _graph_figure(summary: Json, names: list[str]) -> Figure:
    strength = np.zeros((len(names), len(names)))
    for edge in summary["edges"]:
        strength[names.index(edge["to"]), names.index(edge["from"])] = np.copysign(edge["strength"], edge["slope"])
    return network_figure(strength, names, chosen=np.isin(names, summary["chosen"]))


@styled
def _curves_figure(drawn: list[EdgeData], edges: list[Json]) -> Figure:
    """Each edge over its partial residuals: what is left of the target once all else is accounted for."""
    columns = 3
    rows = -(-len(drawn) // columns)
    figure, panels = fixed_panels(rows, columns, row_height=2.2, title_lines=2, gap=0.25)
    panels = panels.ravel()
    for axes, (u, passed, residual), edge in zip(panels, drawn, edges, strict=False):
        shown = np.argsort(u)[np.linspace(0, len(u) - 1, min(len(u), _MOST_DOTS)).astype(int)]
        axes.plot(u[shown], (passed + residual)[shown], ".", color=BLUE, alpha=0.3, markersize=3, rasterized=True)
        parts = np.array_split(shown, min(len(shown), 60))  # what a maximum or a product passes on is no one curve
        axes.plot([u[part].mean() for part in parts], [passed[part].mean() for part in parts], color=ORANGE)
        axes.set_title(f"{label(edge['from'], 36)}\n→ {label(edge['to'], 34)}", fontsize=9, y=1)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=8)
    for axes in panels[len(drawn) :]:
        axes.set_axis_off()
    return figure
