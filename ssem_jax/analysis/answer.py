"""The best set under a fitted network, each node's effect, and how both vary under a block bootstrap."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import jax
import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import Spread
from ssem_jax.checks import as_array
from ssem_jax.control.entry import compiled
from ssem_jax.control.threads import side_by_side
from ssem_jax.errors import InputError
from ssem_jax.learn.stepwise.export import own_effects, own_signals, to_model
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import block_resample, means
from ssem_jax.model import Model
from ssem_jax.protocols.limits import Limits, legal_super_arms
from ssem_jax.protocols.search import Shortlist
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.search.local import LocalSearch

MANY_NODES, MOST_DRAWS = 60, 24
_SHORTLIST, _BATCH = 48, 64
_MOST_ENUMERATED, _MOST_WITHOUT_RIVAL = 50_000, 200
_TOLERATED = 0.01  # of the rounds, in which loops may have no solution
_WORK = 2e9  # terms times points times sets, in one pass of scoring

_filled = compiled(Limits.fill)
_quantiles = compiled(lambda signals, u: signals.quantile(u))


@dataclass(frozen=True, eq=False)
class Answer:
    """Effects are changes of the weighted total of `y` in a round, against choosing nothing.

    Along `samples`, the first entry is the estimate and the others are its bootstrap replicates.
    """

    sets: Bool[np.ndarray, "sets nodes"]  # best first; the last two take the largest z and the largest y
    set_effects: Float[np.ndarray, "samples sets"]
    own: Float[np.ndarray, "samples nodes"]
    total: Float[np.ndarray, "samples nodes"]
    winners: Bool[np.ndarray, "replicates nodes"]
    near_best: Bool[np.ndarray, " replicates"]  # the chosen set is within 1% of the replicate's best
    outside: Float[np.ndarray, " nodes"]  # the share of rounds that the choice pushes beyond a parent's data
    unsolved_sets: int
    unsolved_replicates: int
    draws: tuple[Model, ...] = ()  # the models of the first replicates


def replicates_for(nodes: int, options: Options) -> int:
    return (40 if nodes > MANY_NODES else 100) if options.bootstrap is None else options.bootstrap


def find_answer(
    network: Network,
    model: Model,
    limits: Limits,
    *,
    replicates: int,
    structures: Sequence[Network] = (),
    rng: np.random.Generator,
    progress: Callable[[str], None],
) -> Answer:
    """The replicates take turns at the network's own edges and those of the other `structures`."""
    table, sign, nodes = network.table, model.payoff.sign, limits.n_arms
    weights = np.ones(nodes) if model.payoff.weights is None else np.asarray(model.payoff.weights, float)
    fine, quick = _scorer(model, 2 * _BATCH + nodes, 4096), _scorer(model, 8 * (_BATCH + nodes), 1024)
    with side_by_side() as submit:  # NumPy refits while XLA compiles and scores
        turns = islice(cycle([network, *structures]), replicates)
        refits = deque(submit(_replicate, network, like, model, rng) for like in turns)
        progress("Choosing the nodes")
        simple = [_fill(limits, sign * means(values)) for values in (own_signals(network), table.y)]
        sets = np.vstack([_shortlist(model, limits, fine, quick), *simple])
        values, singles = _effects(model, limits, sets, fine)
        if not np.isfinite(values[:-2]).any():
            raise InputError("the fitted loops have no stable solution; give --order, or forbid links with --links")
        ranking = [*np.argsort(-values[:-2], kind="stable").tolist(), len(sets) - 2, len(sets) - 1]
        sets, samples = sets[ranking], [(values[ranking], singles, own_effects(network))]

        winners, near_best, draws = [], [], list[Model]()
        for index in range(replicates):
            progress(f"Bootstrap {index + 1} of {replicates}")
            redrawn, own = refits.popleft().result()
            again, singles = _effects(redrawn, limits, sets, quick)
            if np.isfinite(again[0]):
                samples.append((again, singles, own))
                winner, is_near = _best_of_replicate(redrawn, limits, sets, again, singles, quick)
                winners.append(winner)
                near_best.append(is_near)
                if len(draws) < MOST_DRAWS:
                    draws.append(redrawn)
    set_values, totals, owns = (np.array(part, float) for part in zip(*samples, strict=True))
    return Answer(
        sets=sets,
        set_effects=sign * set_values,
        own=weights * owns,
        total=sign * totals,
        winners=np.array(winners, bool).reshape(-1, nodes),
        near_best=np.array(near_best, bool),
        outside=_outside_data(network, model, sets[0]),
        unsolved_sets=int(np.isnan(set_values[0]).sum() + np.isnan(totals[0]).sum()),
        unsolved_replicates=replicates - len(winners),
        draws=tuple(draws),
    )


def _replicate(
    network: Network, like: Network, model: Model, rng: np.random.Generator
) -> tuple[Model, Float[np.ndarray, " nodes"]]:
    rounds = len(network.table)
    refit = network.resampled(np.bincount(block_resample(rounds, rng), minlength=rounds), rng, like)
    return to_model(refit, removing=model.wiring.removing, payoff=model.payoff), own_effects(refit)


def _best_of_replicate(
    model: Model,
    limits: Limits,
    sets: Bool[np.ndarray, "sets nodes"],
    values: Float[np.ndarray, " sets"],
    singles: Float[np.ndarray, " nodes"],
    scorer: Quadrature,
) -> tuple[Bool[np.ndarray, " nodes"], bool]:
    """Its best set, and whether the first of `sets` is within 1% of that."""
    if limits.n_super_arms > _MOST_WITHOUT_RIVAL:  # its best may lie off the short list
        sets = np.vstack([sets, _fill(limits, np.where(singles > 0, singles, -np.inf))])
        nothing, greedy = _values(model, np.stack([np.zeros_like(sets[-1]), sets[-1]]), scorer)
        values = np.append(values, greedy - nothing)
    return sets[np.nanargmax(values)], values[0] >= np.nanmax(values) - 0.01 * abs(np.nanmax(values))


def work_per_point(model: Model) -> int:
    """Roughly how many terms are evaluated to score one set at one point."""
    passes = (12 if model.graph.cyclic else 1) * max(8 * model.wiring.lags, 1)
    return (int(model.graph.count) + model.n_nodes) * passes


def _scorer(model: Model, sets: int, most: int) -> Quadrature:
    affordable = int(_WORK / (sets * work_per_point(model)))
    points = 1 << max(min(affordable, most).bit_length() - 1, 5)
    return Quadrature(points, tolerated=_TOLERATED)


def _shortlist(model: Model, limits: Limits, fine: Quadrature, quick: Quadrature) -> Bool[np.ndarray, "sets nodes"]:
    """Legal sets, best first and smaller first among equals."""
    work = limits.n_super_arms * work_per_point(model)
    if limits.n_super_arms > _MOST_ENUMERATED or work * quick.points > 2 * _WORK:
        search = LocalSearch(beam=8 if limits.n_arms <= 50 else 2, width=_SHORTLIST)
        found = _search(model, limits, search, _scorer(model, 100 * limits.n_arms, 256))
        return np.asarray(found.x)[np.asarray(found.value) > -np.inf]
    sets = legal_super_arms(limits)
    values = _values(model, sets, fine if work * fine.points < _WORK / 4 else quick)
    return sets[np.argsort(-values, kind="stable")[:_SHORTLIST]]


@compiled
def _search(model: Model, limits: Limits, search: LocalSearch, scorer: Quadrature) -> Shortlist:
    return search(jax.random.key(0), scorer.prepare(model), limits)


def _effects(
    model: Model, limits: Limits, sets: Bool[np.ndarray, "sets nodes"], scorer: Quadrature
) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, " nodes"]]:
    """The values of `sets` and of each single node, beyond that of choosing nothing."""
    nodes = limits.n_arms
    values = _values(model, np.vstack([np.eye(nodes + 1, nodes, dtype=bool), sets]), scorer)
    values -= values[nodes]
    return values[nodes + 1 :], np.where(limits.open_arms(), values[:nodes], 0)


def _values(model: Model, sets: Bool[np.ndarray, "sets nodes"], scorer: Quadrature) -> Float[np.ndarray, " sets"]:
    """In batches of one size, so that one compiled program serves every call."""
    padded = np.pad(sets, ((0, -len(sets) % _BATCH), (0, 0)))
    batches = [scorer(model, batch) for batch in padded.reshape(-1, _BATCH, sets.shape[1])]
    return np.concatenate(batches, dtype=float)[: len(sets)]


def _fill(limits: Limits, priority: Float[np.ndarray, " nodes"]) -> Bool[np.ndarray, " nodes"]:
    return np.asarray(_filled(limits, as_array(priority)))


def spreads_of(network: Network, model: Model, nodes: Sequence[int]) -> dict[int, Spread]:
    signals = _typical_signals(model)

    def spread(node: int) -> Spread:
        is_node = np.arange(model.n_nodes) == node
        exposures = (True, ~is_node) if model.wiring.removing else (is_node, False)
        on, off = (network.typical_response(signals * exposure).T for exposure in exposures)
        on_edges = {pair: (curve(on[pair[0]]) - curve(off[pair[0]])).mean() for pair, curve in network.edges.items()}
        return Spread((on - off).mean(1), on_edges)

    return {node: spread(node) for node in nodes}


def _typical_signals(model: Model) -> Float[np.ndarray, "points nodes"]:
    return np.asarray(_quantiles(model.signals, as_array(np.linspace(0.001, 0.999, 500)[None]))).T


def _outside_data(network: Network, model: Model, chosen: Bool[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
    """Beyond what the model shows when every signal is on, which is its own error and not the choice's doing."""
    recorded, outside = network.table.y, np.zeros(len(chosen))
    signals = _typical_signals(model)
    exposure = ~chosen if model.wiring.removing else chosen
    y = np.stack([network.typical_response(z).T for z in (signals, signals * exposure)], axis=1)
    for node in np.flatnonzero(network.adjacency.any(0)):
        low, high = np.nanquantile(recorded[:, node], [0.002, 0.998])
        slack = 0.02 * (high - low)
        usual, changed = (~((y[node] >= low - slack) & (y[node] <= high + slack))).mean(1)
        outside[node] = max(changed - usual, 0)
    return outside
