"""Exploration that seeks the best set in few rounds, whatever those rounds earn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssem_jax.checks import as_float, floats
from ssem_jax.policies.information import Information, Plan, compare, observed
from ssem_jax.protocols.agent import Decision
from ssem_jax.protocols.policy import Situation
from ssem_jax.protocols.stopping import CONFIDENCE, MOST_CONFIDENCE, TOLERANCE


def rounds_to_see_tails(confidence: Any) -> Float[Array, ""]:
    """After so many values, any part of a law that has a tenth of its probability has shown, with `confidence`."""
    return jnp.log1p(-confidence) / np.log(0.9)


class BestSet(Information):
    """Observe the arms that most shrink the error of the gaps that are still in doubt. [More](stopping.md).

    A rival is in doubt as far as it may lead by more than `tolerance`, a share of the best payoff. Half of the rounds
    play the most informative arms together, a quarter the most informative rival, which shows the graph there, and a
    quarter the set whose upper bound is highest.
    """

    tolerance: Float[Array, ""]

    def __init__(self, tolerance: Any = TOLERANCE) -> None:
        self.spread, self.tolerance = as_float(1.0), floats("tolerance", tolerance, shape=(), least=0)

    def _choice(self, key: PRNGKeyArray, plan: Plan, situation: Situation) -> Decision:
        value, gap, by_arm = compare(plan, situation)
        variance = by_arm.sum(1)
        counts = situation.learner.counts(situation.belief)
        differs = variance > 0
        variance = jnp.where(differs, variance, 1)
        margin = (gap + self.tolerance * jnp.abs(value.max())) ** 2 / variance
        doubt = jnp.where(differs, 1 / (1 + margin) ** 2, 0)
        uniform = jax.random.uniform(jax.random.fold_in(key, 6), (len(counts) + 1,))
        worth = (doubt[:, None] * by_arm / variance[:, None]).sum(0) / (counts + 1) * uniform[1:]
        # The rule cannot stop before each arm's tails have had their chance to show.
        least = jnp.clip(counts.mean() / 4, rounds_to_see_tails(CONFIDENCE), rounds_to_see_tails(MOST_CONFIDENCE))
        worth += situation.seen_fewer_than(least) * (1 + uniform[1:]) * (1 + worth.max()) / (counts / least + 0.1)
        index = jnp.where(value > -jnp.inf, (observed(situation, plan.x) * worth).sum(1), -jnp.inf)
        gained = jnp.diff(observed(situation, jnp.array([[0.0], [1.0]]) * jnp.ones_like(worth)), axis=0)[0]
        arms = situation.limits.fill(jnp.where(gained > 0, worth, -jnp.inf), situation.available)
        hopeful = plan.x[jnp.argmax(value + self._optimism(situation, plan.features))]
        turn = jnp.where((worth > 0).any(), uniform[0], 1)
        x = jnp.where(turn < 0.5, arms, jnp.where(turn < 0.75, plan.x[index.argmax()], hopeful))
        return Decision(x, (observed(situation, x) * worth).sum(), value.max() > -jnp.inf)
