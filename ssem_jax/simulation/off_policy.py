"""What another set, or another agent, would have earned in the rounds of a log."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.agents.composed import default_scorer
from ssem_jax.checks import as_float, check_types, floats, is_traced, refuse
from ssem_jax.control.arrays import either, pushed
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.signals import normal_quantile
from ssem_jax.protocols.agent import Agent, earned
from ssem_jax.protocols.correction import Corrected, Features
from ssem_jax.protocols.learner import Learner, fit
from ssem_jax.protocols.policy import Situation
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record
from ssem_jax.search.enumeration import Enumeration
from ssem_jax.simulation.weighting import LEAST_ROUNDS, reweigh

Target = Agent | Shaped[Array, " arms"]

_DRAWS = 32
_POINTS = 32


class Estimate(Record):
    """The mean payoff per round, with larger better.

    Attributes:
        value: by the model, between `low` and `high` with the probability asked for.
        weighted: by the doubly robust estimator, between `weighted_low` and `weighted_high`. For a super arm it needs
            no right model. An agent learns partly from the model's rounds, so for it a wrong model matters. It is NaN
            without the log's probabilities, without `overlap`, or where `effective_rounds` is under ten.
        matched_rounds: those in which the log made the target's choice.
        effective_rounds: what those are worth under their importance weights.
        mean_weight: of the rounds that have a probability. It is near 1 if each could have made the target's choice.
        overlap: false where the weights show that some rounds could not, or that the probabilities are not the log's.
        unseen: the arms that the target sets in a way that the log never did.
        misfit: the model does not fit the log.
        supported: false where the log cannot tell: an arm is unseen, there is no overlap, or the model misfits and
            either few rounds match or the target is an agent.
    """

    value: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    weighted: Float[Array, ""]
    weighted_low: Float[Array, ""]
    weighted_high: Float[Array, ""]
    matched_rounds: Float[Array, ""]
    effective_rounds: Float[Array, ""]
    mean_weight: Float[Array, ""]
    overlap: Bool[Array, ""]
    unseen: Bool[Array, " arms"]
    misfit: Bool[Array, ""]
    supported: Bool[Array, ""]


def evaluate(
    key: PRNGKeyArray, learner: Learner, rounds: Feedback, target: Any, *, probability: Any = None, level: Any = 0.9
) -> Estimate:
    """Estimate what `target`, a super arm or an agent, would have earned in place of the choices of `rounds`.

    Args:
        learner: fits the model, such as `Posterior(task)`.
        probability: with which the log's policy made each of its choices; NaN where that is not known.

    Returns:
        Two estimates with their intervals, and whether the log supports them.

    References:
        Doubly robust policy evaluation (Dudík, Langford and Li, 2011);
        [What else would have earned](off-policy.md).
    """
    check_types(learner=(learner, Learner), rounds=(rounds, Feedback))
    refuse(type(learner).draw is Learner.draw, "this learner has no posterior to give an interval", "use Posterior")
    limits = learner.task.limits
    if not hasattr(target, "select"):
        target = floats("the target", target, shape=(limits.n_arms,), least=0, most=1)
        if not limits.doses and not is_traced(target) and not np.isin(target, (0, 1)).all():
            raise InputError("the target must be an agent, or have a 0 or a 1 for each arm")
    probability = np.nan if probability is None else probability
    if not is_traced(probability):
        known = np.nan_to_num(np.asarray(probability, float), nan=1, posinf=2, neginf=2)
        floats("the probability of a choice that was made", known, shape=rounds.x.shape[:1], least=1e-12, most=1)
    level = floats("level", level, shape=(), least=0, most=0.99999)
    return _evaluate(key, learner, fit(key, learner, rounds), rounds, target, as_float(probability), level)


@compiled
def _evaluate(
    key: PRNGKeyArray, learner: Learner, belief: Any, rounds: Feedback, target: Target, chance: Array, level: Array
) -> Estimate:
    def one_world(belief: Any, draw: tuple[PRNGKeyArray, Array]) -> tuple[Any, Any]:
        keys = jax.random.split(draw[0], 3)
        now = Situation(learner, learner.refit(keys[0], belief), default_scorer(_POINTS), Enumeration())
        return now.belief, (
            *_replay(keys[1], now, now.draw(keys[2], draw[1]), rounds, target),
            learner.misfit(now.belief)[0],
        )

    # The first world is the posterior's mean.
    draws = jax.random.split(jax.random.fold_in(key, 1), _DRAWS + 1), jnp.arange(_DRAWS + 1.0).clip(max=1)
    x, values, misfit = scan(one_world, belief, draws)[1]
    means = jnp.nanmean(values[1:, :, 0], 1)
    value = jnp.nanmean(means)
    spread = jnp.nanstd(means, ddof=1)
    deviations = normal_quantile((1 + level) / 2)
    student = deviations + (deviations**3 + 3 * deviations) / (4 * _DRAWS)  # Student's quantile, to first order

    task = learner.task
    payoff, seen = jax.vmap(lambda row: earned(task, row))(rounds)
    is_comparable = seen & jnp.isfinite(values[0]).all(1) & (task.wiring.lags == 0)
    matched = is_comparable & (x[0] == rounds.x).all(1)
    # Under `removing` a round does not show what its choice earned, since that is against the round without it.
    shows_earning = is_comparable & (not task.wiring.removing) & task.payoff.seeks_mean
    found = reweigh(payoff - values[0, :, 1], jnp.where(shows_earning, chance, jnp.nan), matched)
    weighted = jnp.nanmean(values[0, :, 0]) + found.correction
    is_agent = not eqx.is_array(target)
    # The correction follows one run of an agent, and another run would have gone otherwise.
    error = jnp.hypot(found.error, spread) if is_agent else found.error

    on, off = ((rounds.x != 0) == side for side in (True, False))
    unseen = ((x[0] != 0).any(0) & ~on.any(0)) | ((x[0] == 0).any(0) & ~off.any(0))
    misfit = misfit.mean() > 0.5
    needs_model = is_agent | (matched.sum() < LEAST_ROUNDS)
    return Estimate(
        value=value,
        low=value - student * spread,
        high=value + student * spread,
        weighted=weighted,
        weighted_low=weighted - deviations * error,
        weighted_high=weighted + deviations * error,
        matched_rounds=as_float(matched.sum()),
        effective_rounds=found.effective_rounds,
        mean_weight=found.mean_weight,
        overlap=found.overlap,
        unseen=unseen,
        misfit=misfit,
        supported=~unseen.any() & found.overlap & jnp.isfinite(value + spread) & ~(misfit & needs_model),
    )


def _replay(
    key: PRNGKeyArray, now: Situation, model: Model, rounds: Feedback, target: Target
) -> tuple[Float[Array, "rounds arms"], Float[Array, "rounds 2"]]:
    """The target's choices, and the model's value of each beside that of the log's.

    An agent sees the logged round where it makes the logged choice, and else a round of the model.
    """
    lags, is_agent = model.wiring.lags, not eqx.is_array(target)

    def one_round(carry: tuple[Any, Array], logged: tuple[PRNGKeyArray, Feedback]) -> tuple[Any, tuple[Array, Array]]:
        (state, past), keys, row, x = carry, jax.random.split(logged[0], 4), logged[1], target
        if is_agent:
            state, decision = target.select(keys[0], state, context=row.context)  # type: ignore[union-attr]
            x, simulated = decision.x, _simulated(keys[1], now.learner.task, model, decision.x, row, past)
            seen = either((x == row.x).all() & (lags == 0), row, simulated)
            state = target.update(keys[2], state, seen)[0]  # type: ignore[union-attr]
            past = pushed(simulated.needed_y, past) if lags else past
        both = jnp.stack([as_float(x), as_float(row.x)])
        return (state, past), (both[0], replace(now, context=row.context).score(keys[3], model)(both))

    keys = jax.random.split(key, len(rounds.x) + 1)
    start = target.init(keys[0]) if is_agent else (), jnp.zeros((lags, model.n_nodes))  # type: ignore[union-attr]
    return scan(one_round, start, (keys[1:], rounds))[1]


def _simulated(key: PRNGKeyArray, task: Task, model: Model, x: Array, like: Feedback, past: Array) -> Feedback:
    """A round of the model, which shows all that the log's kind of feedback can."""
    arms, exposure = model.n_arms, model.wiring.exposure(x)
    u = jax.random.uniform(key, (arms + model.graph.n_nodes,), minval=1e-6, maxval=1 - 1e-6)
    b = model.signals.quantile(u[:arms, None])[:, 0]
    outside = normal_quantile(u[arms:]) * (0 if model.noise is None else model.noise)
    outside += 0 if like.context is None else model.wiring.padded(like.context)
    outcome = model.respond(exposure, b, outside=outside, past=past, effort="sweeps")
    total = outcome.total
    if isinstance(model, Corrected):
        total = task.sign * model.correction.value(Features(task)(x[None]), task.sign * total[None])[0]
    parts = {"x": x.astype(like.x.dtype), "z": exposure * b, "y": outcome.y, "payoff": total}
    parts |= {"seen": jnp.full(outcome.y.shape, outcome.ok), "seen_z": jnp.ones(arms, bool)}
    kept = [name for name in parts if getattr(like, name) is not None]
    return eqx.tree_at(lambda row: [getattr(row, name) for name in kept], like, [parts[name] for name in kept])
