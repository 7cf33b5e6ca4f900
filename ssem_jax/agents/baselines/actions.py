"""For agents that treat each super arm as an action of its own."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssem_jax.errors import InputError
from ssem_jax.protocols.agent import Decision
from ssem_jax.protocols.search import legal_values, random_argmax
from ssem_jax.protocols.task import Task

_MOST_ACTIONS = 100_000


def check_actions(task: Task, name: str) -> None:
    if task.limits.n_super_arms > _MOST_ACTIONS:
        raise InputError(
            f"{task.limits.n_super_arms:,} super arms are too many for {name} to enumerate (the limit is "
            f"{_MOST_ACTIONS:,}); choose fewer, or use the default agent, which searches"
        )


def best_action(
    key: PRNGKeyArray, task: Task, values: Float[Array, " sets"], available: Bool[Array, " arms"] | None
) -> Decision:
    x = task.limits.table()
    legal = legal_values(values, x, task.limits, available)
    best = jnp.where(legal.max() > -jnp.inf, random_argmax(key, legal), 0)
    return Decision(x[best], values[best], ~jnp.isnan(values).any())
