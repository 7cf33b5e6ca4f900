"""A graph as a list of nodes, causes first, with an arc for each edge. A list has room for whole names."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ssem_jax.learn.stepwise.known import solving_order
from ssem_jax.report.style import BLUE, GREY, INK, ORANGE, label, styled

MOST_NODES, _MOST_EDGES, _LONGEST_NAME = 45, 150, 80
_ROW, _LETTER, _WIDEST_ARC = 0.26, 0.085, 1.6  # inches


@styled
def network_figure(
    strength: Float[np.ndarray, "nodes nodes"],
    names: Sequence[str],
    *,
    chosen: Bool[np.ndarray, " nodes"] | None = None,
) -> Figure:
    """An arrow from `j` to `i` for each `strength[i, j]`: wider when stronger, and orange when negative.

    A large network shows its chosen and best-connected nodes.
    """
    marked = np.zeros(len(names), bool) if chosen is None else np.asarray(chosen) != 0
    size = np.abs(strength)
    kept = np.lexsort((-size.sum(0) - size.sum(1), ~marked))[:MOST_NODES]
    kept = kept[solving_order(size[np.ix_(kept, kept)] > 0)]
    strength, count, labels = strength[np.ix_(kept, kept)], len(kept), [label(names[at], _LONGEST_NAME) for at in kept]
    pairs = sorted(
        np.argwhere((strength != 0) & ~np.eye(count, dtype=bool)).tolist(), key=lambda pair: abs(strength[*pair])
    )[-_MOST_EDGES:]
    is_partial = count < len(names) or len(pairs) < np.count_nonzero(size)
    left, right = _WIDEST_ARC + 0.2, max(0.3 + _LETTER * max(map(len, labels)), 1.6)
    figure = Figure(figsize=(left + right, _ROW * (count + 1 + is_partial)))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-left, right), ylim=(_ROW * count, -_ROW * (1 + is_partial)))
    for target, source in pairs:
        share, rows = abs(strength[target, source]) / size.max(), target - source
        bulge = _WIDEST_ARC * (abs(rows) / max(count - 1, 4)) ** 0.7
        arrow = FancyArrowPatch(
            (0, _ROW * source),
            (0, _ROW * target),
            connectionstyle=f"arc3,rad={2 * bulge / (_ROW * rows)}",
            arrowstyle="-|>",
            mutation_scale=9 + 4 * share,
            linewidth=0.6 + 2 * share,
            color=BLUE if strength[target, source] > 0 else ORANGE,
            alpha=0.45 + 0.45 * share,
            shrinkA=5,
            shrinkB=5,
        )
        axes.add_patch(arrow)
    fills = [INK if on else "white" for on in marked[kept]]
    axes.scatter(np.zeros(count), _ROW * np.arange(count), s=60, c=fills, edgecolors=GREY, zorder=3)
    for row, (name, bold) in enumerate(zip(labels, marked[kept], strict=True)):
        axes.text(0.15, _ROW * row, name, va="center", weight="bold" if bold else "normal")
    if is_partial:
        title = f"{count} of {len(names)} nodes, and {len(pairs)} of {np.count_nonzero(size)} edges"
        axes.text(0.1 - left, -1.3 * _ROW, title, va="center")
    axes.set_axis_off()
    return figure
