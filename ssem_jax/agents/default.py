"""The default agent: a posterior over the graph and the signals, scored by quadrature."""

from collections.abc import Callable
from typing import Any, Unpack

from ssem_jax.agents.composed import POINTS, ComposedAgent, compose, default_scorer
from ssem_jax.checks import one_of, refuse
from ssem_jax.learn.posterior.learner import Posterior
from ssem_jax.policies.best_set import BestSet
from ssem_jax.policies.information import Information
from ssem_jax.policies.sampling import PAIRS, Optimism, Thompson
from ssem_jax.protocols.policy import Policy
from ssem_jax.protocols.task import Task, Told
from ssem_jax.search.enumeration import Challengers
from ssem_jax.sizes import whole

_POLICIES: dict[str, Callable[..., Policy]] = {
    "information": Information,
    "optimism": Optimism,
    "thompson": Thompson,
    "best-set": BestSet,
}


def default_agent(
    n_arms: int,
    choose: int | None = None,
    *,
    explore: str | Policy = "information",
    spread: Any = None,
    points: int = POINTS,
    memory: int = 1024,
    terms: int | None = None,
    challengers: int | None = None,
    additive: bool = False,
    check: bool = True,
    **told: Unpack[Told],
) -> ComposedAgent:
    """An agent that keeps a posterior over the graph and the signals. It needs no tuning.

    Args:
        explore: a `Policy`, or the name of one: `"information"`, `"optimism"`, `"thompson"` or `"best-set"`.
        spread: how much a named policy explores.
        points: quadrature points for the short list, a power of two.
        memory: how many rounds the graph is fitted on.
        terms: the most terms that one node's incoming edges may have.
        challengers: score only the leader and this many random rivals.
        additive: every node is known to add its inputs up.
        check: keep regressions of the payoffs behind the model, to test and correct it.

    Returns:
        An [agent](python.md#agents), which also has `model`, `draw` and `recommend`.

    References:
        Bayesian variable selection (George and McCulloch, 1993) and the knowledge gradient (Ryzhov, Powell and
        Frazier, 2012); [Method](default-agent.md#method).
    """
    task = Task(n_arms, choose, **told)
    refuse(
        challengers is not None and task.limits.doses, "challengers are sets, so they cannot search doses", "drop one"
    )
    if isinstance(explore, Policy):
        refuse(spread is not None, "spread is for a policy that is given by name", "set it in the policy")
        policy = explore
    else:
        refuse(spread is not None and explore == "best-set", "best-set does nothing but explore", "leave spread out")
        policy = _POLICIES[one_of("way to explore", explore, *_POLICIES)](*([] if spread is None else [spread]))
    points = whole("points", points, least=4 * PAIRS) // (PAIRS if isinstance(policy, Optimism) else 1)
    return compose(
        task,
        learner=Posterior(task, memory=memory, terms=terms, additive=additive, check=check),
        scorer=default_scorer(points),
        policy=policy,
        search=None if challengers is None else Challengers(whole("challengers", challengers)),
    )
