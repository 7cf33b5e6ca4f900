"""The choice's part of summary.json."""

from itertools import compress

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis.choice.answer import Answer
from ssem_jax.analysis.choice.chronic import CHRONIC, usual_share
from ssem_jax.analysis.fits.protocol import Fit, Json
from ssem_jax.analysis.resampling import estimate
from ssem_jax.analysis.study import Study
from ssem_jax.learn.stepwise.table import Grid, means

_RUNNERS_UP = 4


def describe_choice(names: tuple[str, ...], answer: Answer, sign: int) -> Json:
    by_effect = np.argsort(-sign * answer.total[0], kind="stable")

    def entry(index: int) -> Json:
        return {
            "nodes": list(compress((names[node] for node in by_effect), answer.sets[index, by_effect])),
            "effect": estimate(answer.set_effects[:, index]),
            "shortfall": estimate(sign * (answer.set_effects[:, 0] - answer.set_effects[:, index])),
        }

    unsolved = np.isnan(answer.set_effects[0]).sum() + np.isnan(answer.total[0]).sum()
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
        "unsolved": {"sets": int(unsolved), "replicates": answer.unsolved_replicates},
    }


def describe_origins(answer: Answer) -> Json | None:
    if not answer.origins.size:
        return None
    outside, at_nodes, between = answer.origins.T
    parts = {"outside": outside, "inside": at_nodes + between, "at_nodes": at_nodes, "between_nodes": between}
    return {name: estimate(samples) for name, samples in parts.items()}


def describe_nodes(study: Study, fit: Fit, answer: Answer, own: Grid, effects: Grid) -> Json:
    """`own` holds each round's signals, and `effects` what they add to its payoff."""
    y = study.log.y if fit.rounds.visits is None else fit.rounds.y
    recorded = np.isfinite(y).mean(0)
    mean_y = means(y)
    mean_z = means(own)
    has_z = np.isfinite(own).any(0)
    outside = fit.outside_data(answer.sets[0])
    usual = [usual_share(column) for column in np.where(np.isfinite(own), effects, np.nan).T]
    return {
        name: {
            "chosen": bool(answer.sets[0, node]),
            "mean_y": float(mean_y[node]) if recorded[node] else None,
            "mean_z": float(mean_z[node]) if has_z[node] else None,
            "own_signal": "unexplained" if study.derived[node] else "recorded",
            "recorded": float(recorded[node]),
            "weight": float(study.target.weights[node]),
            "own_effect": estimate(answer.own[:, node]),
            "knock_on_effect": estimate(_knock_on(answer, node)),
            "total_effect": estimate(answer.total[:, node]),
            "chosen_in_bootstrap": float(answer.winners[:, node].mean()) if len(answer.winners) else None,
            "outside_data": float(outside[node]),
            "usual_share": share,
            "chronic": None if share is None else share >= CHRONIC,
        }
        for node, (name, share) in enumerate(zip(study.log.nodes, usual, strict=True))
    }


def _knock_on(answer: Answer, node: int) -> Float[np.ndarray, " samples"]:
    """The total less the own effect. What is only the rounding of the total reads as zero."""
    rest = answer.total[:, node] - answer.own[:, node]
    return np.where(np.abs(rest) < 1e-5 * np.nansum(np.abs(answer.total), 1), 0, rest)
