"""The parts of summary.json. The report shows these same figures."""

from dataclasses import asdict
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.analysis.answer import Answer
from ssem_jax.analysis.chronic import CHRONIC
from ssem_jax.analysis.evidence import Trial, pooled
from ssem_jax.analysis.inputs import target_of
from ssem_jax.analysis.options import Options
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.ordering import CLEAR
from ssem_jax.learn.stepwise.table import Column, Grid, Table, block_score, means

Json = dict[str, Any]

VERSION = 1
_RUNNERS_UP = 4


def estimate(samples: Float[np.ndarray, " samples"]) -> Json:
    """The first sample, with a 95% interval from the others, widened where needed to hold it."""
    value, replicates = float(samples[0]), samples[1:][np.isfinite(samples[1:])]
    if not np.isfinite(value):
        return {"value": None, "low": None, "high": None}
    if len(replicates) < 2:
        return {"value": value + 0.0, "low": None, "high": None}
    low, high = np.quantile(replicates, [0.025, 0.975], method="weibull").tolist()
    return {"value": value + 0.0, "low": min(low, value) + 0.0, "high": max(high, value) + 0.0}


def describe_question(log: Log, options: Options, choose: int) -> Json:
    is_trip = log.visits is not None
    return {
        "version": VERSION,
        "question": options.question if options.baseline is None else "change",
        "minimise": options.minimise,
        "target": target_of(log, options),
        "unit": log.unit,
        "round": "trace" if log.root is not None else "trip" if is_trip else "round",
        "choose": choose,
        "budget": options.budget,
        "seed": options.seed,
    }


def describe_data(log: Log, fitted: int, half_life: float | None, *, routed: bool) -> Json:
    left_out = dict(log.left_out)
    if routed and log.root is None and (blank := int(np.isfinite(log.y).sum()) - len(log.visits or ())) > 0:
        left_out["stops with no reported time, which is no proof of being on time"] = blank
    return {
        "rounds": len(log.rounds),
        "rounds_fitted": fitted,
        "half_life": half_life,
        "trips_run_both_ways": bool(log.links) and log.order is None and log.root is None,
        "has_routes": log.visits is not None,
        "left_out": left_out,
        "notes": [note for note in log.notes if not (routed and note.startswith("Links that very few"))],
    }


def describe_choice(names: tuple[str, ...], answer: Answer, sign: int) -> Json:
    by_effect = np.argsort(-sign * answer.total[0], kind="stable")

    def entry(index: int) -> Json:
        return {
            "nodes": list(compress((names[node] for node in by_effect), answer.sets[index, by_effect])),
            "effect": estimate(answer.set_effects[:, index]),
            "shortfall": estimate(sign * (answer.set_effects[:, 0] - answer.set_effects[:, index])),
        }

    resampled = len(answer.winners) > 0
    return {
        "chosen": entry(0)["nodes"],
        "ranking": [names[node] for node in sorted(by_effect, key=lambda node: not answer.sets[0, node])],
        "effect": entry(0)["effect"],
        "stability": {
            "replicates": len(answer.winners),
            "same_set": float((answer.winners == answer.sets[0]).all(1).mean()) if resampled else None,
            "within_one_percent": float(answer.near_best.mean()) if resampled else None,
        },
        "runners_up": [entry(index) for index in range(1, min(1 + _RUNNERS_UP, len(answer.sets) - 2))],
        "largest_z": entry(-2),
        "largest_y": entry(-1),
        "unsolved": {"sets": answer.unsolved_sets, "replicates": answer.unsolved_replicates},
    }


def describe_nodes(
    names: tuple[str, ...],
    y: Grid,
    signals: Grid,
    derived: Bool[np.ndarray, " nodes"],
    answer: Answer,
    weights: Float[np.ndarray, " nodes"],
    usual: list[float | None],
) -> Json:
    recorded, mean_y = np.isfinite(y).mean(0), means(y)
    mean_z, has_z = means(signals), np.isfinite(signals).any(0)
    return {
        name: {
            "chosen": bool(answer.sets[0, node]),
            "mean_y": float(mean_y[node]) if recorded[node] else None,
            "mean_z": float(mean_z[node]) if has_z[node] else None,
            "own_signal": "unexplained" if derived[node] else "recorded",
            "recorded": float(recorded[node]),
            "weight": float(weights[node]),
            "own_effect": estimate(answer.own[:, node]),
            "knock_on_effect": estimate(_knock_on(answer, node)),
            "total_effect": estimate(answer.total[:, node]),
            "chosen_in_bootstrap": float(answer.winners[:, node].mean()) if len(answer.winners) else None,
            "outside_data": float(answer.outside[node]),
            "usual_share": share,
            "chronic": None if share is None else share >= CHRONIC,
        }
        for node, (name, share) in enumerate(zip(names, usual, strict=True))
    }


def _knock_on(answer: Answer, node: int) -> Float[np.ndarray, " samples"]:
    """The total less the own effect. What is only the rounding of the total reads as zero."""
    rest = answer.total[:, node] - answer.own[:, node]
    return np.where(np.abs(rest) < 1e-5 * np.nansum(np.abs(answer.total), 1), 0, rest)


def describe_edges(names: tuple[str, ...], network: Network, directions: dict[tuple[int, int], float]) -> list[Json]:
    edges = []
    for (source, target), curve in sorted(network.edges.items()):
        u, passed = network.table.sources[source], network.passed_on(source, target)
        u = u[np.isfinite(u)]
        edges.append(
            {
                "from": names[source],
                "to": names[target],
                "strength": float(passed.std()),
                "slope": float(np.mean((u - u.mean()) * passed) / u.var()),
                "form": list(dict.fromkeys(term.kind for term in curve.form)),
                "rounds": int(np.isfinite(network.fits[target].residual).sum()),
                "direction_score": directions.get((source, target)),
            }
        )
    return edges


def describe_lags(names: tuple[str, ...], network: Network) -> list[Json]:
    nodes = len(names)
    return [
        {"from": names[source % nodes], "to": names[target], "lag": source // nodes - 1, "slope": curve.weights.item()}
        for (source, target), curve in sorted(network.curves.items())
        if source >= 2 * nodes
    ]


def unclear_share(edges: list[Json]) -> float:
    """Of the edge strength, the share whose direction was tested and is not clear."""
    unclear = [edge for edge in edges if edge["direction_score"] is not None and edge["direction_score"] < CLEAR]
    return sum(edge["strength"] for edge in unclear) / (sum(edge["strength"] for edge in edges) or 1)


def describe_evidence(errors: dict[str, Column], final: Table, trials: list[Trial], placebo: list[int]) -> Json:
    finite = np.isfinite(errors["model_static"]).all()
    return {
        "predicted_from": "parents" if final.derived.all() else "z",
        "final_rounds": len(final),
        "errors": {name: pooled(squares, final) for name, squares in errors.items()},
        "spread_of_y": float(np.sqrt(np.nanmean((final.y - means(final.y)) ** 2))),
        "gain_score": block_score(errors["no_graph"] - errors["model_static"]) if finite else 0.0,
        "validation": [asdict(trial) for trial in trials],
        "placebo_edges": placebo,
    }
