"""The best set under a fit, each node's effect, and how both vary over its refits.

Sets are scored over whole recorded rounds, so that signals keep their correlations. A beam search holds every set of a
small problem; in a larger one, the best set then tries each swap. The refits take turns at the fitted graph and at
others that halves of the rounds give, and each bends its edges between zero and their data by as much as the log
leaves open.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.analysis.fits.protocol import Fit, Sets
from ssem_jax.analysis.resampling import MOST_DRAWS, Resamples
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.target import PerNode
from ssem_jax.checks import as_float
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.learn.stepwise.table import filled, means
from ssem_jax.model import Model
from ssem_jax.protocols.limits import Limits
from ssem_jax.search.growing import grow_sets

_SHORTLIST = 48
_MOST_WITHOUT_RIVAL = 200  # sets: among more, a refit's best may lie off the short list

_filled = compiled(Limits.fill)


class Sample(NamedTuple):
    """What one fit says. Effects are changes of the target in a round, against choosing nothing."""

    sets: Float[np.ndarray, " sets"]
    total: PerNode
    own: PerNode
    origins: Float[np.ndarray, " parts"]
    winner: Bool[np.ndarray, " nodes"]
    best: float  # the winner's effect


@dataclass(frozen=True, eq=False)
class Answer:
    """Along `samples`, the first entry is the estimate and the others are its replicates."""

    sets: Sets  # best first; the last two take the largest z and the largest y
    set_effects: Float[np.ndarray, "samples sets"]
    total: Float[np.ndarray, "samples nodes"]
    own: Float[np.ndarray, "samples nodes"]
    origins: Float[np.ndarray, "samples parts"]
    winners: Bool[np.ndarray, "replicates nodes"]
    near_best: Bool[np.ndarray, " replicates"]  # the chosen set is within 1% of the replicate's best
    unsolved_replicates: int
    draws: tuple[Model, ...]  # the models of the first replicates


def best_sets(study: Study, fit: Fit) -> tuple[Sets, Sample]:
    """Best first, and what the fit says of them."""
    limits = fit.problem.task.limits
    sign = study.task.payoff.sign
    sets = _shortlist(fit, limits, sign)
    first = sample_of(study, fit, sets, limits, with_rival=False)
    if not np.isfinite(first.sets[:-2]).any():
        raise InputError("the fitted loops have no stable solution; give --order, or forbid links with --links")
    # The search may have scored them more roughly. Rounding must not undo its order among equals.
    rounded = np.round(sign * first.sets[:-2] / (np.nanmax(np.abs(first.sets)) or 1), 7)
    ranking = [*np.argsort(-rounded, kind="stable").tolist(), len(sets) - 2, len(sets) - 1]
    return sets[ranking], first._replace(sets=first.sets[ranking])


def resampled_answer(
    study: Study, fit: Fit, sets: Sets, first: Sample, resamples: Resamples, rng: np.random.Generator
) -> Answer:
    limits = fit.problem.task.limits
    sign = study.task.payoff.sign
    samples = [first]
    draws: list[Model] = []
    replicates = len(resamples.counts) - 1
    for index, refit in enumerate(fit.refits(resamples.counts[1:], rng), 1):
        study.options.tell(f"Bootstrap {index} of {replicates}")
        sample = sample_of(study, refit, sets, limits, with_rival=limits.n_super_arms > _MOST_WITHOUT_RIVAL)
        if np.isfinite(sample.sets[0]):
            samples.append(sample)
            if len(draws) < MOST_DRAWS and refit.model is not fit.model:
                draws.append(refit.model)
    of_sets, total, own, origins, winners, best = map(np.array, zip(*samples, strict=True))
    return Answer(
        sets=sets,
        set_effects=resamples.widened(of_sets),
        total=resamples.widened(total),
        own=resamples.widened(own),
        origins=resamples.widened(origins),
        winners=winners[1:],
        near_best=(sign * (best - of_sets[:, 0]) <= 0.01 * np.abs(best))[1:],
        unsolved_replicates=replicates + 1 - len(samples),
        draws=tuple(draws),
    )


def sample_of(study: Study, fit: Fit, sets: Sets, limits: Limits, *, with_rival: bool) -> Sample:
    """The rival is the set of this fit's best single nodes."""
    sign = study.task.payoff.sign
    effects, singles = np.split(fit.effects(np.vstack([sets, np.eye(limits.n_arms, dtype=bool)])), [len(sets)])
    total = np.where(limits.open_arms(), singles, 0)
    tried = effects
    if with_rival:
        rival = _fill(limits, np.where(sign * total > 0, sign * total, -np.inf))
        if not (sets == rival).all(1).any():
            sets = np.vstack([sets, rival])
            tried = np.append(effects, fit.effects(rival[None]))
    values = filled(sign * tried, -np.inf)
    winner = np.argmax(values >= values.max() - 1e-7 * abs(values.max())) if np.isfinite(values.max()) else 0
    target = study.target
    own = target.weights * fit.own_effects()
    if target.quantile is not None:  # a quantile of a sum has no parts
        own = target.weights * total if target.node is not None else np.full(len(total), np.nan)
    return Sample(effects, total, own, fit.origins(), sets[winner], tried[winner])


def _shortlist(fit: Fit, limits: Limits, sign: int) -> Sets:
    """The best sets, and then those that simple rules would choose."""
    best = grow_sets(
        lambda sets: sign * fit.effects_with_each(sets), limits, affordable=fit.affordable_sets, kept=_SHORTLIST
    )
    y = fit.rounds.y
    traffic = 1 if fit.rounds.visits is None else np.isfinite(y).mean(0)
    return np.vstack([best, *(_fill(limits, sign * size) for size in (fit.own_effects(), traffic * means(y)))])


def _fill(limits: Limits, priority: PerNode) -> Bool[np.ndarray, " nodes"]:
    """Only a budget needs a compiled program."""
    return np.asarray((_filled if limits.is_rationed else Limits.fill)(limits, as_float(priority)))
