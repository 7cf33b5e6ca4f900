"""The fit behind `analyze`, as a `Learner`."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssem_jax.checks import as_float, is_traced, plain, refuse
from ssem_jax.learn.stepwise.export import to_model
from ssem_jax.learn.stepwise.forms import family_of
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.network import Network, Recipe
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import Table, block_counts, lagged
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Info
from ssem_jax.protocols.learner import Learner
from ssem_jax.protocols.task import Task


@dataclass(frozen=True, eq=False)
class StepwiseBelief:
    rounds: Feedback
    network: Network


class Stepwise(Learner):
    """Robust stepwise regression for each node, with an intercept and a curve per edge. It keeps arms correlated.

    Without a basis or `instruments`, it also finds maxima, minima, products of pairs and curves of a sum.
    It runs in NumPy, so it starts at once but cannot go inside `jit` or an agent. With `instruments` it allows loops.
    """

    task: Task
    instruments: bool = eqx.field(default=False, converter=plain)

    def __check_init__(self) -> None:
        wiring = self.task.wiring
        rewired = wiring.inside or wiring.masking or wiring.payoff_node or wiring.routing is not None
        unsupported = rewired or wiring.strength is not None or self.task.limits.doses or self.task.drift is not None
        refuse(unsupported, "of the variants, Stepwise takes gains, hard, lags, offsets and removing", "use Posterior")

    def init(self, key: PRNGKeyArray) -> None:
        _refuse_tracing(key)

    def update(self, key: PRNGKeyArray, belief: StepwiseBelief | None, feedback: Feedback) -> tuple[Any, Info]:
        rounds = jax.tree.map(lambda part: part[None], feedback)
        if belief is not None:
            rounds = jax.tree.map(lambda *parts: jnp.concatenate(parts), belief.rounds, rounds)
        return self.fit(key, rounds), Info(feedback.clean, jnp.bool(True))

    def fit(self, key: PRNGKeyArray, rounds: Feedback) -> StepwiseBelief:
        _refuse_tracing(key, rounds)
        refuse(rounds.context is not None and rounds.context.any(), "Stepwise takes no contexts", "use Posterior")
        task = self.task
        usable_y, usable_z = jax.vmap(lambda row: (row.usable_y, row.usable_z))(rounds)
        emits = np.asarray(task.wiring.exposure(rounds.x) != 0)
        y = np.where(usable_y, rounds.needed_y, np.nan).astype(float)
        z = np.where(usable_z, rounds.needed_z("Stepwise"), np.nan).astype(float)
        past = lagged(y, np.arange(len(y)), task.wiring.lags)
        cut = np.asarray(rounds.x > 0) if task.wiring.hard else None
        table = Table(y, np.where(emits, z, 0), past, None, emits, np.zeros(task.n_nodes, bool), cut)
        recipe = Recipe(family_of(task.basis), self.instruments, task.wiring.gains, lags=task.wiring.lags)
        return StepwiseBelief(rounds, Fitter.of(table, Known.of(task.expert, task.n_nodes))(table, recipe))

    def model(self, belief: StepwiseBelief) -> Model:
        return to_model(belief.network, removing=self.task.wiring.removing, payoff=self.task.payoff)

    def draw(self, key: PRNGKeyArray, belief: StepwiseBelief, spread: Any = 1.0) -> Model:
        """The same edges, fitted to a block bootstrap of the rounds, and bent at random between zero and their data."""
        refuse(spread != 1, "a bootstrap has no spread to set", "leave it out")
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        counts = block_counts(len(belief.network.table), rng)
        return self.model(StepwiseBelief(belief.rounds, belief.network.resampled(counts, rng)))

    def counts(self, belief: StepwiseBelief) -> Float[Array, " arms"]:
        table = belief.network.table
        return as_float((table.selected & np.isfinite(table.z)).sum(0))


def _refuse_tracing(*values: Any) -> None:
    refuse(is_traced(values), "Stepwise runs in NumPy, so it cannot go inside jit or an agent", "use Posterior")
