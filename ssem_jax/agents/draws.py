"""The values of the leading sets under many draws of the whole model: terms, weights, laws and correction."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssem_jax.control.loops import scan, when
from ssem_jax.protocols.policy import Situation
from ssem_jax.protocols.scorer import Sets
from ssem_jax.protocols.search import best_distinct, legal_values, repeats
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.search.enumeration import Enumeration
from ssem_jax.search.local import LocalSearch

CANDIDATES = 12
_GRAPHS = 16
_DRAWS_PER_GRAPH = 8
_POINTS_PER_DRAW = 64
_POINTS_FOR_MEAN = 4096
_FEW_SETS = 2000


class Draws(NamedTuple):
    belief: Any  # after the last refit
    candidates: Sets
    values: Float[Array, "draws sets"]  # of the candidates, then of what the draw's search found; `-inf` for none
    edges: Float[Array, "graphs nodes nodes"]
    misfit: Bool[Array, " graphs"]
    node_misfit: Float[Array, "graphs nodes"]


def draws_of(situation: Situation, known: Sets) -> Draws:
    """Searches start from the `known` sets. All draws share a few points, whose error is then taken off."""
    limits = situation.limits
    learner = situation.learner
    key = jax.random.key(0)
    if isinstance(situation.search, LocalSearch) and situation.search.apart:
        # One wide search finds the local optima, and a narrow one from those serves each draw.
        known = situation.shortlist(key, situation.rough.score(key, situation.model()), known)
        situation = replace(situation, search=LocalSearch(beam=8))
    room = CANDIDATES + situation.search.width
    known = jnp.concatenate([known, limits.nothing(room)])[:room]
    # Where a search is dear, the draws of one graph share one.
    is_cheap = isinstance(situation.search, Enumeration) and limits.n_super_arms <= _FEW_SETS
    searches = (np.arange(_DRAWS_PER_GRAPH) == 0) | is_cheap

    def walk(carry: tuple[Any, Sets], step: tuple[PRNGKeyArray, Array, Array]) -> tuple[Any, tuple[Any, ...]]:
        keys = jax.random.split(step[0], _DRAWS_PER_GRAPH + 1)
        now = replace(situation, belief=learner.refit(keys[0], carry[0]))

        def rank(sets: Sets, draw: tuple[PRNGKeyArray, Array, Array]) -> tuple[Sets, Array]:
            """The first of the `sets` are the candidates, and the others what the last search found."""
            own_key, spread, searches = draw
            model = now.draw(own_key, spread)
            x = when(searches, lambda x: now.shortlist(own_key, now.rough.score(own_key, model), x[:CANDIDATES]), sets)
            values = legal_values(_with_points(now, _POINTS_PER_DRAW).score(key, model)(x), x, limits, now.available)
            values = jnp.where(repeats(x), -jnp.inf, values)
            candidates = jnp.where(searches & (spread == 0), best_distinct(x, values, CANDIDATES).x, x[:CANDIDATES])
            return x.at[:CANDIDATES].set(candidates), values

        sets, values = scan(rank, carry[1], (keys[1:], *step[1:]))
        nodes = learner.task.n_nodes
        edges = learner.model(now.belief).graph.adjacency[:nodes, :nodes]
        trust = 1.0 if now.correction is None else 1 - now.correction.doubt
        return (now.belief, sets), (values, trust * edges, *learner.misfit(now.belief))

    # The first and the last draw are the mean. They share the others' code, to compile sooner. The best sets of the
    # first are the candidates, and the last shows the points' error.
    spreads = np.ones((_GRAPHS, _DRAWS_PER_GRAPH), np.float32)
    spreads[0, 0] = spreads[-1, -1] = 0
    searches = np.tile(searches, (_GRAPHS, 1))
    searches[-1, -1] = False
    steps = jax.random.split(key, _GRAPHS), spreads, searches
    (belief, sets), (values, *of_graphs) = scan(walk, (situation.belief, known), steps)
    values = values.reshape(-1, room)
    fine = _with_points(replace(situation, belief=belief), _POINTS_FOR_MEAN)
    error = values[-1, :CANDIDATES] - fine.score(key, fine.model())(sets[:CANDIDATES])
    error = jnp.where(jnp.isfinite(error), error, 0)
    # The other sets are much like the leading one, and so is their error.
    error = jnp.append(error, jnp.full(room - CANDIDATES, error[0]))
    return Draws(belief, sets[:CANDIDATES], values[1:-1] - error, *of_graphs)


def _with_points(situation: Situation, points: int) -> Situation:
    scorer = situation.scorer
    if not isinstance(scorer, Quadrature):
        return situation
    return replace(situation, scorer=Quadrature(points, effort=scorer.effort, tolerated=scorer.tolerated))
