"""Rounds per second of MABWiser and Vowpal Wabbit, in the same world. Only their own calls are timed."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import equinox as eqx
import jax
import numpy as np

import ssem_jax as ssem
from benchmarks.speed.timing import RUNS, Line, seed, typical

Choose = Callable[[], np.ndarray]
Learn = Callable[[np.ndarray, np.ndarray, float], None]
Peer = tuple[Choose, Learn]

LINEAR_POLICIES = {"LinTS": {"alpha": 0.5}, "LinUCB": {"alpha": 0.5}, "LinGreedy": {"epsilon": 0.05}}


def race(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    rounds, task = 100 if quick else 1000, problem.task
    linear = {f"MABWiser {name}": partial(mabwiser_linear, task, name) for name in LINEAR_POLICIES}
    by_arms = {"MABWiser UCB1": partial(mabwiser_ucb, task), "Vowpal Wabbit CCB": partial(vowpal_wabbit, task)}
    theirs = {
        name: np.median([timed(make(), problem, rounds) for _ in range(RUNS)], 0)
        for name, make in (linear | by_arms).items()
    }
    for spec, seeds, rivals in [
        ("default", 1, []),
        ("default", 32, list(linear)),
        ("default:additive:check=false", 32, []),
        ("cucb", 1000, list(by_arms)),
        ("linear-ts", 1000, ["MABWiser LinTS"]),
    ]:
        rate, compiling, regret = swept(spec, problem, rounds, seeds)
        shown = None if spec.startswith("default") else regret  # `benchmarks.reproduce` has it, on many instances
        yield Line(f"`{spec}`, {seeds:,} seed{'s' * (seeds > 1)}", f"{rate:,.0f} rounds/s", compiling, shown)
        for rival in rivals:
            their_rate, regret = theirs[rival]
            yield Line(f"... against {rival}, at {their_rate:,.0f}", f"{rate / their_rate:,.1f}x", regret=regret)


def swept(spec: str, problem: ssem.Problem, rounds: int, seeds: int) -> tuple[float, float, float]:
    """Rounds per second, seconds to compile, and the relative regret."""
    run = partial(ssem.sweep, seed(), ssem.make_agent(spec, problem.task), problem, rounds=rounds, seeds=seeds)
    began = time.perf_counter()
    regret, first = run().relative_regret.mean(), time.perf_counter() - began
    seconds = typical(run)
    return rounds * seeds / seconds, first - seconds, float(regret)


def timed(peer: Peer, problem: ssem.Problem, rounds: int) -> tuple[float, float]:
    """Rounds per second, and the relative regret."""
    (choose, learn), act, world = peer, eqx.filter_jit(problem.act), problem.init(jax.random.key(0))
    seconds = regret = 0.0
    for _ in range(rounds):
        began = time.perf_counter()
        x = choose()
        seconds += time.perf_counter() - began
        world, feedback, played = jax.device_get(act(world, x))
        began = time.perf_counter()
        learn(x, feedback.z, float(feedback.payoff))
        seconds += time.perf_counter() - began
        regret += float(played.regret / played.best) / rounds
    return rounds / seconds, regret


def _top(worth: np.ndarray, count: int) -> np.ndarray:
    return np.isin(np.arange(len(worth)), np.argsort(-worth)[:count])


def mabwiser_ucb(task: ssem.Task) -> Peer:
    """CUCB's job: UCB1 on each arm's signal, and the top arms."""
    from mabwiser.mab import MAB, LearningPolicy

    arms = list(range(task.n_arms))
    bandit = MAB(arms, LearningPolicy.UCB1(alpha=0.15))
    bandit.fit(arms, [1.0] * len(arms))
    return (
        lambda: _top(np.array(list(bandit.predict_expectations().values())), task.choose),
        lambda x, z, payoff: bandit.partial_fit(np.flatnonzero(x), z[x].astype(float)),
    )


def mabwiser_linear(task: ssem.Task, policy: str) -> Peer:
    """One linear model of the payoff. Each arm's worth is read off at its unit vector."""
    from mabwiser.mab import MAB, LearningPolicy

    units, bandit = np.eye(task.n_arms), MAB([0], getattr(LearningPolicy, policy)(**LINEAR_POLICIES[policy]))
    bandit.fit([0], [0.0], 0 * units[:1])
    return (
        lambda: _top(np.array([each[0] for each in bandit.predict_expectations(units)]), task.choose),
        lambda x, z, payoff: bandit.partial_fit([0], [payoff], x[None].astype(float)),
    )


def vowpal_wabbit(task: ssem.Task) -> Peer:
    """Its conditional contextual bandit fills `choose` slots from the arms, and learns each slot's signal."""
    import vowpalwabbit

    workspace = vowpalwabbit.Workspace("--ccb_explore_adf --epsilon 0.05 --quiet")
    actions = ["ccb shared |", *(f"ccb action | a{arm}" for arm in range(task.n_arms))]
    slots: list[tuple[int, float]] = []

    def choose() -> np.ndarray:
        slots[:] = [slot[0] for slot in workspace.predict([*actions, *["ccb slot |"] * task.choose])]
        return np.isin(np.arange(task.n_arms), [arm for arm, _ in slots])

    def learn(x: np.ndarray, z: np.ndarray, payoff: float) -> None:
        workspace.learn([*actions, *(f"ccb slot {arm}:{-z[arm]}:{chance} |" for arm, chance in slots)])

    return choose, learn
