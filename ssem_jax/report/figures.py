"""Figures of runs and of networks. Their size does not grow with the rounds, and is capped in the nodes."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from scipy.special import stdtrit

from ssem_jax.control.entry import compiled
from ssem_jax.model import Model
from ssem_jax.report.style import BLUE, COLOURS, GREY, INK, ORANGE, canvas, label, styled

MOST_NODES, MOST_EDGES = 40, 150
_CURVE_POINTS, _TIME_BINS, _MOST_ARMS = 300, 200, 24
_NODES_IN_LINE = 14


@styled
def regret_figure(
    regrets: Mapping[str, Float[np.ndarray, "runs rounds"]], *, unit: str = "", what: str = "regret"
) -> Figure:
    """Time-averaged regret, with a 95% band for the mean over the runs."""
    figure = canvas(3.8)
    axes = figure.subplots()
    lines = []
    for index, regret in enumerate(regrets.values()):
        runs, rounds = regret.shape
        shown = np.unique(np.geomspace(1, rounds, _CURVE_POINTS).round().astype(int))
        averaged = np.stack([np.cumsum(run, dtype=float)[shown - 1] / shown for run in np.asarray(regret)])
        mean, colour = averaged.mean(0), COLOURS[index % len(COLOURS)]
        lines += axes.plot(shown, mean, color=colour, marker="o" if rounds == 1 else "")
        if runs > 1:
            error = stdtrit(runs - 1, 0.975) * averaged.std(0, ddof=1) / np.sqrt(runs)
            axes.fill_between(shown, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="Round", ylabel=f"Time-averaged {what}" + (f" ({unit})" if unit else ""), xscale="log")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    axes.set_ylim(bottom=0 if what == "regret" else None)
    axes.grid(alpha=0.25)
    figure.legend(lines, [label(name) for name in regrets], loc="outside right upper")
    return figure


@styled
def graph_error_figure(
    rounds: Int[np.ndarray, " checks"], errors: Mapping[str, Float[np.ndarray, "runs checks"]]
) -> Figure:
    """How far each agent's graph is from the true one. Medians and quartiles, since one wild fit would set a mean."""
    figure = canvas(3.8)
    axes = figure.subplots()
    lines = []
    for index, error in enumerate(errors.values()):
        (low, middle, high), colour = np.quantile(error, [0.25, 0.5, 0.75], axis=0), COLOURS[index % len(COLOURS)]
        lines += axes.plot(rounds, middle, color=colour)
        axes.fill_between(rounds, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.axhline(1, color=GREY, linestyle=":", linewidth=1)
    axes.set(xlabel="Round", ylabel="Error of the edges (no graph is 1)", yscale="log", title="Median and quartiles")
    axes.grid(alpha=0.25)
    figure.legend(lines, [label(name) for name in errors], loc="outside right upper")
    return figure


@styled
def choices_figure(choices: Mapping[str, Shaped[np.ndarray, "runs rounds arms"]], names: Sequence[str]) -> Figure:
    """How often each arm is chosen as the rounds pass, with a panel per agent."""
    shares = {agent: _binned(np.asarray(x)) for agent, x in choices.items()}
    popularity = np.max([share.mean(1) for share in shares.values()], axis=0)
    arms = np.sort(np.argsort(-popularity, kind="stable")[:_MOST_ARMS])
    columns = min(len(shares), 2)
    rows = -(-len(shares) // columns)
    figure = canvas(rows * (0.9 + 0.19 * max(len(arms), 5)))
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for axes, (agent, share) in zip(panels, shares.items(), strict=False):
        extent = (0, choices[agent].shape[1], len(arms) - 0.5, -0.5)
        image = axes.imshow(
            share[arms], aspect="auto", cmap="Blues", vmin=0, vmax=1, extent=extent, interpolation="none"
        )
        axes.set(title=label(agent, 48), xlabel="Round")
        axes.set_yticks(range(len(arms)), [label(names[arm]) for arm in arms], fontsize=8)
    for axes in panels[len(shares) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, label="Share chosen", aspect=20 * rows)
    return figure


def _binned(x: Shaped[np.ndarray, "runs rounds arms"]) -> Float[np.ndarray, "arms bins"]:
    parts = np.array_split(x, min(x.shape[1], _TIME_BINS), axis=1)
    return np.stack([part.mean((0, 1)) for part in parts], axis=1)


def edge_strengths(model: Model) -> Float[np.ndarray, "nodes nodes"]:
    """`[i, j]` is the root mean square of what `j` passes to `i` when all arms are on, with the sign of its mean."""
    nodes, u = model.n_nodes, np.random.default_rng(0).uniform(0.01, 0.99, (model.n_arms, 128))
    source, target = np.asarray(model.graph.terms.source), np.asarray(model.graph.terms.target)
    inner = (source < nodes) & (target < nodes)
    values = np.asarray(_term_values(model, np.where(inner, source, 0), u), np.float64)
    passed = np.zeros((nodes, nodes, u.shape[1]))
    np.add.at(passed, (target[inner], source[inner]), values[inner])
    return np.copysign(np.sqrt((passed**2).mean(2)), passed.mean(2))


@compiled
def _term_values(model: Model, source: Int[ArrayLike, " terms"], u: Float[ArrayLike, "arms points"]) -> Array:
    b = model.signals.quantile(jnp.asarray(u))
    y = jnp.nan_to_num(model.respond(jnp.ones_like(b), b, effort="sweeps").y, posinf=0, neginf=0)
    return model.graph.term_values(y[source])


@styled
def network_figure(
    strength: Float[np.ndarray, "nodes nodes"],
    names: Sequence[str],
    *,
    chosen: Bool[np.ndarray, " nodes"] | None = None,
) -> Figure:
    """An arrow from `j` to `i` for each `strength[i, j]`: wider when stronger, and orange when negative.

    A small network lies along a line, with arrows that run forward above it. A large one lies on a circle, and
    shows its chosen and best-connected nodes.
    """
    marked = np.zeros(len(names), bool) if chosen is None else np.asarray(chosen) != 0
    size = np.abs(strength)
    kept = np.sort(np.lexsort((-size.sum(0) - size.sum(1), ~marked))[:MOST_NODES])
    strength, marked, count = strength[np.ix_(kept, kept)], marked[kept], len(kept)
    in_line = count <= _NODES_IN_LINE
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count
    line = np.column_stack([np.linspace(-1, 1, count), np.zeros(count)])
    places = line if in_line else np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = sorted(np.argwhere(strength != 0).tolist(), key=lambda pair: abs(strength[*pair]))[-MOST_EDGES:]
    rises = [0.225 * (places[target, 0] - places[source, 0]) for target, source in pairs]
    bottom, top = (min([-0.12, *rises]) - 0.08, max([0.05, *rises]) + 0.08) if in_line else (-1.4, 1.4)
    figure = canvas(9 * (top - bottom) / 2.3 + 0.3 if in_line else 7.5)
    axes = figure.subplots()
    for target, source in pairs:
        share = abs(strength[target, source]) / np.abs(strength).max()
        arrow = FancyArrowPatch(
            tuple(places[source]),
            tuple(places[target]),
            connectionstyle=f"arc3,rad={-0.45 if in_line else 0.15}",
            arrowstyle="-|>",
            mutation_scale=11 + 7 * share,
            linewidth=0.6 + 3 * share,
            color=BLUE if strength[target, source] > 0 else ORANGE,
            alpha=0.4 + 0.5 * share,
            shrinkA=9,
            shrinkB=9,
        )
        axes.add_patch(arrow)
    fills = [INK if on else "white" for on in marked]
    axes.scatter(places[:, 0], places[:, 1], s=220 if in_line else 110, c=fills, edgecolors=GREY, zorder=3)
    for node, (x, y), angle, bold in zip(kept, places, np.degrees(angles), marked, strict=True):
        weight = "bold" if bold else "normal"
        if in_line:
            name = label(names[node], max(100 // count, 7))
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            axes.text(x, -0.055, name, ha="center", va="top", fontsize=9, weight=weight, bbox=box)
        else:
            turn, side = (angle, "left") if x >= 0 else (angle + 180, "right")
            axes.text(
                *(1.06 * x, 1.06 * y, label(names[node], 14)),
                ha=side,
                va="center",
                rotation=turn,
                rotation_mode="anchor",
                fontsize=8,
                weight=weight,
            )
    if count < len(names) or len(pairs) < np.count_nonzero(size):
        axes.set_title(f"{count} of {len(names)} nodes, and {len(pairs)} of {np.count_nonzero(size)} edges")
    axes.set(xlim=(-1.15, 1.15) if in_line else (-1.4, 1.4), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    return figure
