"""Exploration that pays for an observation what it is expected to save in later rounds."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.agents.default.exploration import Exploration, Ranking, Sets, neglect
from ssem_jax.agents.default.outlook import Outlook
from ssem_jax.checks import as_float, floats
from ssem_jax.model import Model
from ssem_jax.score.quadrature import Score

Slopes = Float[Array, "sets 2 arms"]

_GRAPH_DRAWS = 5
_RIVAL_SPREAD, _THREAT_DEVIATIONS = 1.3, 2.5
# The horizon is unknown. It is taken to be this many rounds, and this share of the past besides.
_HORIZON, _HORIZON_PER_ROUND = 1600.0, 0.4
# Doubt about the graph melts by itself, so its horizon is shorter, and never longer than the past.
_GRAPH_HORIZON = 150.0
_SOFTENING, _BEYOND_GAP = 1.6, 1.2  # in deviations of an arm's part in a gap
# An arm may have edges that the sampled graph lacks: what that is worth, and how much is left after each round.
_SURPRISE, _SURPRISE_LEFT = 0.1, 0.25


class Information(Exploration):
    """Play the set whose expected payoff, plus `spread` times the worth of what it would show, is highest.

    Say a rival trails the leader by a gap with mean `m` and deviation `s`. Each unit of its variance that is resolved
    saves `density(m / s) / (2 s)` in every later round. Any set that holds an arm resolves that arm's part, so a
    doubtful arm is tried in the cheapest set that has it. What is not seen now can be seen in the next round, so an
    arm's worth grows only as the logarithm of that saving, as a Gittins index does, and stops a little past the gap.
    """

    patience: ClassVar[float] = 0.08
    spread: Float[Array, ""]

    def __init__(self, spread: Any = 1.0) -> None:
        self.spread = floats("spread", spread, shape=(), least=0)

    def rough(self, key: PRNGKeyArray, outlook: Outlook, bonus: Float[Array, " arms"]) -> Score:
        """By turns at random: rivals under a wide draw, and cheap ways to observe under the expected model."""
        turn, arm_luck, edge_luck = _luck(key, outlook)
        drawn = as_float((turn > 0) & (outlook.learner.samples(outlook.knowledge) == 1))
        model = outlook.nudged(drawn * edge_luck[0], drawn * _RIVAL_SPREAD * neglect(outlook.counts) * arm_luck)
        score = outlook.averaged(outlook.scorers.screen, key, model, unsolved=0.5)
        return lambda x: score(x) + (1 - drawn) * (outlook.heard(x) * bonus).sum(1)

    def rank(self, key: PRNGKeyArray, outlook: Outlook, x: Sets, legal: Bool[Array, " sets"]) -> Ranking:
        counts, model = outlook.counts, outlook.expected()
        value, idle, slopes = expectations(key, outlook, model, x)
        counted = legal & jnp.isfinite(value)
        leader = jnp.argmax(jnp.where(counted, value, -jnp.inf))
        by_arm, by_graph = gap_variances(slopes, outlook.doubt, graph_shifts(key, outlook, model, x), counted, leader)
        doubt = jnp.sqrt(by_arm.sum(1) + by_graph)
        gap = jnp.where(counted, value[leader] - value, 0)
        saving = jnp.where(doubt > 0, _density(gap / doubt) / (2 * doubt), 0)
        far, near = (self.spread * rounds for rounds in _horizons(outlook))
        surprise = _SURPRISE * _SURPRISE_LEFT**counts * jnp.nan_to_num(jnp.abs(value[leader] - idle)) / len(counts)
        rival = jnp.argmax(saving[:, None] * by_arm, 0)
        part = jnp.sqrt(by_arm[rival, jnp.arange(len(counts))])
        worth = _SOFTENING * part * jnp.log1p(far * saving[rival] * part / (counts + 1) / _SOFTENING)
        bonus = jnp.minimum(worth, gap[rival] + _BEYOND_GAP * part) + near * surprise
        # Only a set itself is sure to show the edges that it depends on.
        own = near * saving * by_graph / (outlook.least_count(x) + 2)
        threat = (value + _THREAT_DEVIATIONS * doubt).at[leader].set(jnp.inf)
        return Ranking(value + (outlook.heard(x) * bonus).sum(1) + own, threat, bonus)


def expectations(
    key: PRNGKeyArray, outlook: Outlook, model: Model, x: Sets
) -> tuple[Float[Array, " sets"], Float[Array, ""], Slopes]:
    """Each set's value, that of choosing nothing, and each value's slopes along the laws."""
    read = outlook.averaged(outlook.scorers.fine, key, model, slopes=True)
    rows = read(jnp.concatenate([jnp.zeros_like(x[:1]), x]))
    # The points' error would lend a slope to arms that play no part.
    plays = (outlook.heard(x) > 0) | outlook.learner.wiring.removing
    return rows[1:, 0], rows[0, 0], rows[1:, 1:].reshape(len(x), 2, -1) * plays[:, None]


def graph_shifts(key: PRNGKeyArray, outlook: Outlook, model: Model, x: Sets) -> Float[Array, "draws sets"]:
    """How far each of a few draws of the graph's weights moves each value."""
    values = outlook.probe(key, model, jnp.pad(_luck(key, outlook)[2][1:], ((0, 1), (0, 0), (0, 0))), x)
    return values[:-1] - values[-1]


def gap_variances(
    slopes: Slopes,
    doubt: Float[Array, "2 arms"],
    shifts: Float[Array, "draws sets"],
    counted: Bool[Array, " sets"],
    leader: Int[Array, ""],
) -> tuple[Float[Array, "sets arms"], Float[Array, " sets"]]:
    """Of each set's gap to the leader: the part from each arm's law, and the part from the graph's weights."""
    by_draw = (shifts - shifts[:, leader, None]) ** 2
    by_arm = ((slopes - slopes[leader]) ** 2 * doubt).sum(1)
    by_arm, by_draw = (jnp.where(counted & jnp.isfinite(part), part, 0) for part in (by_arm.T, by_draw))
    return by_arm.T, by_draw.mean(0)


def _horizons(outlook: Outlook) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """For how many rounds a sight of a signal will pay off, and one of the graph. Neither outlasts forgetting."""
    past, forgetting = outlook.counts.max(), outlook.learner.forgetting
    far = _HORIZON + _HORIZON_PER_ROUND * past
    far = far if forgetting is None else jnp.minimum(far, forgetting.lifetime)
    return far, jnp.minimum(far, jnp.minimum(_GRAPH_HORIZON + _HORIZON_PER_ROUND * past, past))


def _density(gap: Float[Array, " sets"]) -> Float[Array, " sets"]:
    """Student's, with three degrees of freedom: the deviation is an estimate too, and the payoff is curved."""
    return 2 / (math.pi * math.sqrt(3)) / (1 + gap**2 / 3) ** 2


def _luck(key: PRNGKeyArray, outlook: Outlook) -> tuple[Array, Array, Array]:
    """One normal number, a draw for the laws and some for the weights, from one call to the generator."""
    per_law = 2 * len(outlook.counts)
    luck = jax.random.normal(jax.random.fold_in(key, 1), (1 + per_law + (_GRAPH_DRAWS + 1) * math.prod(outlook.slots),))
    return luck[0], luck[1 : 1 + per_law].reshape(2, -1), luck[1 + per_law :].reshape(-1, *outlook.slots)
