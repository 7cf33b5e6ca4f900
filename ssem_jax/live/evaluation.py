"""What another set or agent would have earned in the rounds of a live agent, or of a log."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from ssem_jax.checks import refuse
from ssem_jax.io.journal import Journal
from ssem_jax.learn.posterior.learner import Posterior
from ssem_jax.live.building import agent_of, task_of
from ssem_jax.live.settings import Settings
from ssem_jax.live.snapshot import feedback_fields
from ssem_jax.model.feedback import Feedback
from ssem_jax.simulation.off_policy import evaluate

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log

_FIGURES = (
    *("value", "low", "high", "weighted", "weighted_low", "weighted_high"),
    *("matched_rounds", "effective_rounds", "mean_weight"),
)
_VERDICTS = ("overlap", "misfit", "supported")


def of_live_agent(
    settings: Settings, journal: Journal, probabilities: Mapping[str, float], nodes: Any, agent: str | None
) -> dict[str, Any]:
    refuse(not len(journal), "there is nothing to estimate from yet", "observe at least one round")
    known = np.array([probabilities.get(round, np.nan) for round in journal.ids])
    return _estimate(settings, Feedback(**feedback_fields(journal)), known, nodes, agent)


def of_log(log: "Log", nodes: Any, agent: str | None) -> dict[str, Any]:
    """An agent may choose as many nodes as any round of the log did."""
    refuse(not log.has_selected, "the log does not say what was chosen", "give it a column action, or selected")
    settings = Settings.given(log.nodes, max(int(log.selected.sum(1).max()), 1))
    return _estimate(settings, log.feedback(), log.probability, nodes, agent)


def _estimate(
    settings: Settings,
    rounds: Feedback,
    probability: Float[np.ndarray, " rounds"] | None,
    nodes: Any,
    agent: str | None,
) -> dict[str, Any]:
    refuse((nodes is None) == (agent is None), "say what to evaluate", "give either nodes or an agent")
    target = settings.mask(nodes) if agent is None else agent_of(replace(settings, agent=agent))
    learner = Posterior(task_of(settings))
    found = jax.device_get(evaluate(jax.random.key(settings.seed), learner, rounds, target, probability=probability))
    figures = {name: float(getattr(found, name)) for name in _FIGURES}
    return {
        **{name: value if np.isfinite(value) else None for name, value in figures.items()},
        **{name: bool(getattr(found, name)) for name in _VERDICTS},
        "unseen": list(compress(settings.nodes, found.unseen)),
    }
