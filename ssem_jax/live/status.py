"""What a live agent says of itself."""

from itertools import compress
from typing import Any

import numpy as np

from ssem_jax.io.journal import VALUES, Journal
from ssem_jax.live.settings import Settings
from ssem_jax.live.snapshot import Snapshot
from ssem_jax.names import quoted

_MOST_NAMED = 10


def describe(settings: Settings, journal: Journal) -> dict[str, Any]:
    x, z, y = journal.cells["x"], journal.counted("z"), journal.counted("y")
    emitted = x != (settings.question == "fix")
    nodes = {
        name: {
            "retired": name in settings.retired,
            "selected": int(x[:, column].sum()),
            "mean_z": _mean(z[emitted[:, column], column]),
            "mean_y": _mean(y[:, column]),
        }
        for column, name in enumerate(settings.nodes)
    }
    return {
        "agent": settings.agent,
        "choose": settings.choose,
        "rounds": len(journal),
        "last_round": journal.ids[-1] if len(journal) else None,
        "nodes": nodes,
        "set_aside": set_aside(settings, journal),
    }


def recommendation(now: Snapshot, tolerance: float, confidence: float) -> dict[str, Any]:
    """The best set, whether one may stop, and the likely edges, from an agent that has a posterior."""
    names = now.settings.nodes
    best = now.programs.run("recommend", now.state, now.settings.active, np.float64(tolerance), np.float64(confidence))
    if not best.get("has_seen"):
        return {}
    found = dict[str, Any]()
    found["misfit"] = {"nodes": list(compress(names, best["node_misfit"] > 0))} if best["misfit"] else None
    figures = {name: float(best[name]) for name in ("value", "low", "high", "probability_best")}
    if np.isfinite(list(figures.values())).all():
        found["best"] = {"nodes": list(compress(names, best["x"])), **figures}
        found["stop"] = {
            "may_stop": bool(best["may_stop"]),
            "shortfall": float(best["shortfall"]) if np.isfinite(best["shortfall"]) else None,
            "tolerance": tolerance,
            "confidence": confidence,
            "rounds_per_node": int(best["rounds_per_node"]),
            "seen_too_seldom": list(compress(names, best["seen_too_seldom"])),
        }
    edges = best["edge_probability"]
    found["edges"] = [
        {"from": names[source], "to": names[target], "probability": float(edges[target, source])}
        for target, source in np.argwhere(edges > 0.5)
    ]
    return found


def set_aside(settings: Settings, journal: Journal) -> list[dict[str, Any]]:
    return [
        {
            "round": journal.ids[row],
            "node": settings.nodes[node],
            "column": VALUES[kind],
            "value": float(journal.cells[row, node][VALUES[kind]]),
        }
        for row, node, kind in np.argwhere(journal.cells["set_aside"])
    ]


def set_aside_lines(cells: list[dict[str, Any]]) -> list[str]:
    lines = [
        f"Set aside: {cell['column']} of {quoted(cell['node'])} in round {cell['round']} is {cell['value']:.10g}, "
        "an outlier that no other cell bears out."
        for cell in cells[-_MOST_NAMED:]
    ]
    if len(cells) > _MOST_NAMED:
        lines.append(f"Set aside: {len(cells) - _MOST_NAMED:,} earlier cells, which `ssem status --json` lists.")
    remedy = "Such a cell counts as missing. `ssem correct STATE LOG` changes it, or with --trust takes it as it is."
    return lines and [*lines, remedy]


def _mean(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
