"""Speed and memory of SSEM-UCB-JO and of its Taylor coefficients."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ssem_jax as ssem
from benchmarks.common import in_parallel
from benchmarks.memory import peak_gigabytes
from benchmarks.numpy_paper import SINE_BASIS, NumpyJo
from benchmarks.speed.timing import RUNS, Line, compiled, seed, timed_run, typical
from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.model.graph import Terms
from ssem_jax.score.expansion import members
from ssem_jax.simulation.presets import PRESETS, Recipe, draw_model

ARMS, CHOOSE, DEGREE = 10, 6, 4
TIMED_EVERY = 20


def make_jo(problem: ssem.Problem) -> ComposedAgent:
    """Random opening rounds score nothing, and the baseline has none."""
    return ssem.ssem_ucb_jo(ARMS, CHOOSE, degree=DEGREE, explore=0, **problem.task.told())


def numpy_twin(agent: ComposedAgent, *, cached: bool) -> NumpyJo:
    return NumpyJo(
        agent.task.n_arms,
        agent.task.choose,
        degree=DEGREE,
        basis=SINE_BASIS,
        confidence=float(agent.policy.confidence),
        external=float(agent.policy.external.weight),
        decay=float(agent.policy.external.decay),
        threshold=float(agent.learner.graph.fit.threshold),
        growth=float(agent.learner.graph.growth),
        cached=cached,
    )


def step_on_one_core(problem: ssem.Problem, quick: bool) -> list[Line]:
    """XLA hands even small kernels to other threads, which can cost more than it saves."""
    return in_parallel(_pinned_step, [(quick,)])[0]


def _pinned_step(quick: bool) -> list[Line]:
    jax.config.update("jax_enable_compilation_cache", False)
    first, *others = step_speed(ssem.preset("sine", seed()), quick)
    return [first._replace(what=f"{first.what}, with it and NumPy pinned to one core"), *others]


def step_speed(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    agent, rounds = make_jo(problem), 100 if quick else 1000
    ours, compiling, _, regret = timed_run(agent, problem, rounds)
    yield Line("A round of SSEM-UCB-JO", f"{ours * 1e3:.3f} ms", compiling, regret)
    keeping, as_paper, regret = np.median([numpy_run(agent, problem, rounds) for _ in range(RUNS)], 0) / [
        rounds,
        rounds,
        1,
    ]
    what = f"... against NumPy that does the same work, at {keeping * 1e3:.1f} ms"
    yield Line(what, f"{keeping / ours:,.0f}x", regret=regret)
    what = f"... against NumPy that differentiates anew in every round, as the paper did, at {as_paper * 1e3:.1f} ms"
    yield Line(what, f"{as_paper / ours:,.0f}x")


def numpy_run(agent: ComposedAgent, problem: ssem.Problem, rounds: int) -> tuple[float, float, float]:
    """Its seconds if it keeps its derivatives between refits, those if it does not, and the relative regret."""
    keeping, fresh = numpy_twin(agent, cached=True), numpy_twin(agent, cached=False)
    act, world = eqx.filter_jit(problem.act), ssem.start(seed(), agent, problem).problem
    selecting, learning, regret, samples = 0.0, 0.0, 0.0, []
    for round in range(rounds):
        began = time.perf_counter()
        x = keeping.select()
        selecting += time.perf_counter() - began
        if round % TIMED_EVERY == TIMED_EVERY // 2:
            samples.append(typical(fresh.select, repeats=1))
        world, feedback, played = act(world, jnp.asarray(x))
        z, y = np.asarray(feedback.z, float), np.asarray(feedback.y, float)
        began = time.perf_counter()
        keeping.update(x, z, y)
        learning += time.perf_counter() - began
        fresh.update(x, z, y)
        regret += float(played.regret / played.best) / rounds
    return selecting + learning, rounds * float(np.mean(samples)) + learning, regret


def nested_jacfwd(payoff: Callable[[Array], Array], centre: Float[Array, " arms"], x: Array) -> list[Array]:
    """Every derivative tensor up to `DEGREE`, in each set's own signals."""

    def deeper(function: Callable[[Array], list[Array]], b: Array) -> list[Array]:
        highest, lower = jax.jacfwd(lambda b: (lambda parts: (parts[-1], parts))(function(b)), has_aux=True)(b)
        return [*lower, highest]

    def tensors(arms: Array) -> list[Array]:
        def of_signals(b: Array) -> list[Array]:
            return [payoff(b @ jax.nn.one_hot(arms, ARMS))]

        function: Callable[[Array], list[Array]] = of_signals
        for _ in range(DEGREE):
            function = partial(deeper, function)
        return function(jnp.take(centre, arms, mode="clip"))

    return jax.vmap(tensors, 1)(members(x, CHOOSE))


def any_dag(graph: ssem.Graph, z: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The payoff by substitution, for a graph that is an argument of the program."""

    def add_term(y: Array, term: Terms) -> tuple[Array, None]:
        return y.at[term.target].add(term.curve(graph.shapes, y[term.source])), None

    return jax.lax.scan(add_term, z, graph.terms)[0].sum()


def one_dag(graph: ssem.Graph, z: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The same with the edges written into the program, which must then be compiled anew for each graph."""
    y, terms = list(z), jax.tree.map(np.asarray, graph.terms)
    for index in range(int(graph.count)):
        term = terms[index]
        y[term.target] += term.weight * graph.shapes[term.shape].function(y[term.source])
    return sum(y[1:], y[0])


def coefficient_speed(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    x, taylor = jnp.asarray(problem.task.limits.super_arms()), ssem.Taylor(degree=DEGREE, choose=CHOOSE)
    model, centre = problem.model, problem.model.signals.mean
    model = eqx.tree_at(lambda m: m.graph.terms, model, model.graph.terms[: int(model.graph.count)])
    program, our_compiling = compiled(
        lambda model, centre, x: taylor.coefficients(model, x, centre=centre), model, centre, x
    )
    our_seconds, ours = typical(program, model, centre, x), program(model, centre, x)
    yield Line(f"Taylor coefficients of {len(x)} super arms", f"{our_seconds * 1e3:.2f} ms", our_compiling)
    baselines: dict[str, Callable[..., Any]] = {
        "for any DAG": lambda model, centre, x: nested_jacfwd(partial(any_dag, model.graph), centre, x),
        "with one DAG compiled in": lambda _, centre, x: nested_jacfwd(partial(one_dag, model.graph), centre, x),
    }
    for name, baseline in baselines.items():
        program, compiling = compiled(baseline, model, centre, x)
        # Both must have done the same job: the last row is the fourth power of a set's last signal.
        np.testing.assert_allclose(24 * ours[-1], program(model, centre, x)[-1][:, -1, -1, -1, -1], rtol=1e-2, atol=1)
        faster, sooner = typical(program, model, centre, x) / our_seconds, compiling / our_compiling
        yield Line(f"... against nested `jacfwd` {name}", f"{faster:.0f}x", compiling)
        yield Line("... and compiled sooner by", f"{sooner:.1f}x")


def enumerate_twenty(rounds: int) -> tuple[int, float, float]:
    """Runs in a process of its own, so that the peak memory is its own."""
    problem = ssem.Problem(draw_model(Recipe(n_nodes=20, density=0.1), seed()), choose=6, basis=PRESETS["sine"].kinds)
    agent = ssem.ssem_ucb_jo(20, 6, degree=3, explore=0, **problem.task.told())
    run = ssem.start(seed(), agent, problem)
    program, _ = compiled(partial(ssem.advance, rounds=rounds), agent, problem, run)
    seconds = typical(program, agent, problem, run, repeats=1)
    return agent.task.limits.n_super_arms, seconds / rounds, peak_gigabytes()


def memory(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    rounds = 10 if quick else 30
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sets, seconds, peak = pool.submit(enumerate_twenty, rounds).result()
    what = f"JO at N=20, q=3 ({sets:,} super arms, {seconds * 1e3:.0f} ms in each early round): peak memory"
    yield Line(what, f"{peak:.2f} GB")


def long_run(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    agent, stretch, stretches = make_jo(problem), 1000, 20 if quick else 1000

    @eqx.filter_jit
    def play(state: Any, world: Any, key: Array) -> tuple[tuple[Any, Any], tuple[Array, Array, Array]]:
        def one_round(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], tuple[Array, Array, Array]]:
            state, decision = agent.select(key, carry[0])
            world, feedback, _ = problem.act(carry[1], decision.x)
            return (agent.update(key, state, feedback)[0], world), (feedback.x, feedback.z, feedback.y)

        return jax.lax.scan(one_round, (state, world), jax.random.split(key, stretch))

    run, history = ssem.start(seed(), agent, problem), []
    carry = (run.agent, run.problem)
    for index in range(1, stretches + 1):
        carry, seen = play(*carry, jax.random.fold_in(seed(), index))
        history.append(seen)
        if index in (1, stretches):
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(carry[0]))
            seconds, terms = typical(play, *carry, seed()) / stretch, agent.model(carry[0]).graph.count
            what = f"JO after round {index * stretch:,}, with {terms} terms and a state of {size:,} bytes"
            yield Line(what, f"{seconds * 1e6:.0f} µs")
    recorded = [np.concatenate(column) for column in zip(*history, strict=True)]
    single = replayed_scores(*recorded)
    with jax.enable_x64():
        double = replayed_scores(*recorded)
    gap, same = np.abs(single - double).max() / np.abs(double).max(), single.argmax() == double.argmax()
    best = "the same best set" if same else "another best set"
    yield Line(f"... its largest gap between float32 and float64 scores, with {best}", f"{gap:.0e}")


def replayed_scores(x: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    agent = ssem.ssem_ucb_jo(ARMS, CHOOSE, degree=DEGREE, basis=PRESETS["sine"].kinds)
    key = seed()
    state = jax.lax.scan(
        lambda state, seen: agent.update(key, state, ssem.Feedback(*seen)), agent.init(key), (x, z, y)
    )[0]
    # Rounding may move a refit to another round, so both end with one.
    state = eqx.tree_at(lambda s: s.belief, state, agent.learner.refit(key, state.belief))
    return np.asarray(agent.scores(state))
