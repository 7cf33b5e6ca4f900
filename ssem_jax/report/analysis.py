"""The page for the analysis of a log."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ssem_jax.report.figures import choices_figure, regret_figure
from ssem_jax.report.network import MOST_NODES, network_figure
from ssem_jax.report.page import render
from ssem_jax.report.style import BLUE, ORANGE, canvas, label, styled
from ssem_jax.simulation.loop import Trace

if TYPE_CHECKING:
    from ssem_jax.learn.stepwise.network import Network

_MOST_CURVES, _MOST_DOTS = 12, 1500
_TITLES = {"fix": "Which nodes to fix", "source": "Which nodes cause the most on their own", "change": "What changed"}

Json = dict[str, Any]
Line = list[tuple[Json, list["Line"]]]  # steps, each with the side branches that leave it


def analysis_page(summary: Json, network: "Network | None", traces: dict[str, Trace]) -> bytes:
    names, steps = list(summary["nodes"]), [step for path in summary["paths"].values() for step in path]
    edges = sorted(summary["edges"], key=lambda edge: -edge["strength"] * edge["rounds"] ** 0.5)
    shared = {
        "title": _TITLES[summary["question"]],
        "lines": {name: _line(path, path[0]) for name, path in summary["paths"].items()},
        "largest_step": max((abs(step["effect"]) for step in steps), default=0),
        "strongest": edges,
        "network": _graph_figure(summary, names) if edges and len(names) <= MOST_NODES else None,
    }
    if summary["question"] == "change":
        return render("change.html", **summary, **shared)
    drawn = [(names.index(edge["from"]), names.index(edge["to"])) for edge in edges[:_MOST_CURVES]]
    regrets = {name: np.asarray(trace.regret) for name, trace in traces.items()}
    choices = {name: np.asarray(trace.x) for name, trace in traces.items()}
    return render(
        "analysis.html",
        **summary,
        **shared,
        largest_effect=max(abs(node["total_effect"]["value"] or 0) for node in summary["nodes"].values()),
        is_weighted=summary["target"] is None and any(node["weight"] != 1 for node in summary["nodes"].values()),
        curves_drawn=len(drawn),
        curves=_curves_figure(network, drawn, names) if drawn and network is not None else None,
        regret=regret_figure(regrets, unit=summary["unit"]) if traces else None,
        choices=choices_figure(choices, names) if traces else None,
    )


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
def _curves_figure(network: "Network", pairs: list[tuple[int, int]], names: list[str]) -> Figure:
    """Each edge over its partial residuals: what is left of the target once all else is accounted for."""
    columns = 3
    rows = -(-len(pairs) // columns)
    figure = canvas(rows * 6.6 / columns)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (source, target) in zip(panels, pairs, strict=False):
        fit = network.fits[target]
        used, curve = np.isfinite(fit.residual), fit.curves[source]
        u, residual = network.table.sources[source, used], fit.residual[used]
        step = -(-len(u) // _MOST_DOTS)
        grid = np.linspace(u.min(), u.max(), 200)
        axes.plot(u[::step], (curve(u) + residual)[::step], ".", color=BLUE, alpha=0.3, markersize=3, rasterized=True)
        axes.plot(grid, curve(grid), color=ORANGE)
        axes.set_title(f"{label(names[source], 36)}\n→ {label(names[target], 34)}", fontsize=9)
        axes.tick_params(labelsize=8)
    for axes in panels[len(pairs) :]:
        axes.set_axis_off()
    return figure
