"""From settings to the parts of the default agent."""

from collections.abc import Callable
from typing import Any, Unpack

from ssem_jax.agents.default.agent import PosteriorAgent
from ssem_jax.agents.default.exploration import PAIRS, Exploration, Optimism, Thompson
from ssem_jax.agents.default.information import Information
from ssem_jax.agents.default.outlook import Scorers
from ssem_jax.agents.task import Task, Told
from ssem_jax.checks import floats, is_traced, unknown, whole
from ssem_jax.learn.posterior.dictionary import Dictionary
from ssem_jax.learn.posterior.graph_posterior import GraphPosterior
from ssem_jax.learn.posterior.laws import DiscreteLaws, FreeLaws
from ssem_jax.learn.posterior.learner import EARLIER, PosteriorLearner
from ssem_jax.learn.posterior.prior import make_prior
from ssem_jax.score.quadrature import ExactSum, Quadrature
from ssem_jax.search.automatic import automatic_search
from ssem_jax.search.enumeration import Challengers

_SCREEN_POINTS, _PROBE_POINTS = 16, 32
_TOLERATED = 0.2
_MOST_EXACT = 256
_MANY_NODES = 50  # past this, refits are dear enough to make fewer
_EXPLORATIONS: dict[str, Callable[..., Exploration]] = {
    "information": Information,
    "optimism": Optimism,
    "thompson": Thompson,
}


def default_agent(
    n_arms: int,
    choose: int | None = None,
    *,
    explore: str = "information",
    spread: Any = None,
    points: int = 512,
    memory: int = 1024,
    terms: int | None = None,
    challengers: int | None = None,
    **told: Unpack[Told],
) -> PosteriorAgent:
    """An agent that keeps a posterior over the graph and the signals. It needs no tuning.

    Args:
        explore: `"information"` adds to a set's expected payoff the worth of what it would show. `"optimism"` ranks
            by an upper bound from several draws, and `"thompson"` by one draw.
        spread: how much to explore.
        points: quadrature points for the short list, a power of two.
        memory: how many rounds the graph is fitted on.
        terms: the most terms that one node's incoming edges may have.
        challengers: score only the leader and this many random rivals.
    """
    task = Task(n_arms, choose, **told)
    if explore not in _EXPLORATIONS:
        raise unknown("way to explore", explore, _EXPLORATIONS)
    if challengers is not None and task.limits.doses:
        raise ValueError("challengers are sets, so they cannot search doses: drop one")
    dictionary, many = Dictionary(task.basis), task.n_nodes > _MANY_NODES
    prior = make_prior(task.wiring, n_arms, dictionary, task.expert)
    learner = PosteriorLearner(
        GraphPosterior(dictionary, prior, _room_for_terms(task) if terms is None else whole("terms", terms)),
        FreeLaws() if task.values is None else DiscreteLaws(task.values),
        task.wiring,
        task.payoff,
        task.drift,
        growth=floats("growth", 0.1 if many else 0.06),
        first_steps=1 if many else EARLIER + 1,
        n_arms=n_arms,
        memory=whole("memory", memory, least=8),
    )
    exact = _exact_sum(task)
    fine = _quadrature(whole("points", points, least=4 * PAIRS) // (PAIRS if explore == "optimism" else 1))
    search = automatic_search(task.limits) if challengers is None else Challengers(whole("challengers", challengers))
    exploration = _EXPLORATIONS[explore]() if spread is None else _EXPLORATIONS[explore](spread)
    scorers = Scorers(_quadrature(_SCREEN_POINTS), exact or _quadrature(_PROBE_POINTS), exact or fine)
    return PosteriorAgent(task, learner, exploration, scorers, search)


def _quadrature(points: int) -> Quadrature:
    return Quadrature(points, effort="sweeps", tolerated=_TOLERATED)


def _exact_sum(task: Task) -> ExactSum | None:
    wiring = task.wiring
    if task.values is None or wiring.lags or wiring.removing or wiring.strength is not None or task.limits.doses:
        return None
    return ExactSum(task.choose, ignore_noise=True) if task.values.shape[1] ** task.choose <= _MOST_EXACT else None


def _room_for_terms(task: Task) -> int:
    usual = 16 if task.basis is None else 12
    required = 0 if task.expert is None or is_traced(task.expert) else int(task.expert.required.sum(1).max())
    return max(usual, required + 4, 2 * task.n_nodes * task.wiring.payoff_node)
