"""The best set over recorded routes, where the total comes from, and how both vary under a block bootstrap."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.analysis.answer import Answer
from ssem_jax.analysis.paths import Spread
from ssem_jax.analysis.routed.effects import Effects, spending
from ssem_jax.learn.routed.fit import Links
from ssem_jax.learn.routed.system import Interventions, System
from ssem_jax.protocols.limits import Limits

# How many times each round counts, and the system that was fitted to those counts.
Sample = tuple[Int[np.ndarray, " rounds"], Callable[[], System]]


def find_answer(
    effects: Effects, limits: Limits, sign: int, samples: Sequence[Sample], progress: Callable[[str], None]
) -> tuple[Answer, Float[np.ndarray, "samples 4"]]:
    """The first of `samples` is the log itself. Also returns the `origins` in each."""
    visits, nodes = effects.system.visits, limits.n_arms
    progress("Choosing the nodes")
    simple = [_largest(limits, sign * np.bincount(visits.node, part, nodes)) for part in (effects.system.own, visits.y)]
    sets = np.vstack([effects.shortlist(limits, sign), *simple])
    trials, rows, last = (Interventions(visits, sets), effects.singles), [], None
    for index, (counts, fitted) in enumerate(samples):
        progress(f"Bootstrap {index} of {len(samples) - 1}")
        if (system := fitted()) is not last:
            by_round, parts, last = (
                [effects.by_round(each, system) for each in trials],
                _origins(effects, system),
                system,
            )
        share = counts / counts.sum()
        own = effects.weights * np.bincount(visits.node, visits.weight * system.own * share[visits.round], nodes)
        rows.append(
            (*(each.means(part, counts) for each, part in zip(trials, by_round, strict=True)), own, parts @ share)
        )
    of_sets, totals, owns, origins = map(np.array, zip(*rows, strict=True))
    values = sign * of_sets[1:]
    best = values.max(1)
    answer = Answer(
        sets=sets,
        set_effects=of_sets,
        own=owns,
        total=totals,
        winners=sets[(values >= (best - 1e-9 * np.abs(best))[:, None]).argmax(1)],
        near_best=values[:, 0] >= best - 0.01 * np.abs(best),
        outside=np.zeros(nodes),
        unsolved_sets=0,
        unsolved_replicates=0,
    )
    return answer, origins


def spread_of(system: System, links: Links, changed: Float[np.ndarray, " visits"], rounds: int) -> Spread:
    """How much lower `y` is, and what the links pass on, with `changed` in place of the own signals."""
    visits, (before, after) = system.visits, map(system.respond, (system.own, changed))
    passed = np.bincount(links.of(visits), system.passed_on(before) - system.passed_on(after), len(links.keys) + 1)
    at_nodes = np.bincount(visits.node, visits.weight * (before - after), links.n_nodes)
    return Spread(at_nodes / rounds, dict(zip(links.pairs, passed / rounds, strict=False)))


def _origins(effects: Effects, system: System) -> Float[np.ndarray, "4 rounds"]:
    """The payoff; what is brought in from outside; of the rest, what the nodes' own signals cause; and what is left."""
    visits = system.visits
    entering = visits.brought * visits.enters
    total, inside, between = (
        np.bincount(visits.round, effects.weights[visits.node] * visits.weight * system.respond(drive), effects.rounds)
        for drive in (system.own, system.own - entering, -entering)
    )
    return np.array([total, total - inside, inside - between, between])


def _largest(limits: Limits, priority: Float[np.ndarray, " nodes"]) -> Bool[np.ndarray, " nodes"]:
    """`Limits.fill`, which would have to be compiled."""
    chosen, is_open = np.zeros(limits.n_arms, bool), np.asarray(limits.open_arms())
    costs, left = spending(limits)
    for node in np.argsort(-priority, kind="stable"):
        if is_open[node] and costs[node] <= left and chosen.sum() < limits.choose:
            chosen[node], left = True, left - costs[node]
    return chosen
