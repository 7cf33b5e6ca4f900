"""The default agent on problems that combine variants, written to a file and read back first, under vmap.

Each program takes seconds to compile, so every case holds as many variants as go together.
"""

import jax
import numpy as np
import pytest
from worlds import MEANS, small_graph, small_model, small_problem

import ssem_jax as ssem
from ssem_jax.io.problem_file import load_problem, save_problem
from ssem_jax.io.states import load_state, save_state, to_arrays


def terms(nodes, *rows, **options):
    source, target, kind, weight = zip(*rows, strict=True)
    return ssem.Graph.from_terms(nodes, source=source, target=target, kind=kind, weight=weight, **options)


def gains_strength_lags_offsets_and_a_budget():
    gains = [(4 + arm, arm, "linear", gain) for arm, gain in enumerate([0.5, 1, 0.3, 2])]
    graph = terms(4, *gains, (8, 1, "linear", 2.5), intercept=[0.2, 0, -0.3, 0])
    model = small_model(graph, wiring=ssem.Wiring(gains=True, strength=0.3, lags=1, offsets=True))
    return small_problem(model, choose=None, costs=[1, 2, 1, 1], budget=2), "default"


def masking_with_an_unknown_payoff_and_an_expert():
    graph = terms(5, (0, 3, "linear", 1.5), (3, 4, "linear", 1.0), (2, 4, "linear", -1.0), (1, 4, "linear", 0.3))
    edge = np.zeros((4, 4))
    edge[3, 0] = 1
    expert = ssem.Expert(4, required=edge, forbidden=edge.T, sign=edge, start=edge[..., None] * [1.3, 0])
    return small_problem(
        small_model(graph, wiring=ssem.Wiring(masking=True, payoff_node=True)), expert=expert
    ), "default:explore=optimism:additive"


def discrete_signals_inside_the_edges_with_contexts_and_risk():
    laws = ssem.signals.discrete([[0.1, 0.6]] * 4, [[0.5, 0.5], [0.1, 0.9], [0.5, 0.5], [0.9, 0.1]])
    model = ssem.Model(
        small_graph((0.9, 0.8, 0.6)), laws, wiring=ssem.Wiring(inside=True), payoff=ssem.Payoff(risk=0.5)
    )
    problem = small_problem(model, values=[0.1, 0.6], contexts=[[0, 0, 0, 0], [0, 0, 0, 0.5]])
    return problem, "default:explore=thompson:additive"


def shared_inputs_in_doses_with_weights_minimised():
    wiring = ssem.Wiring(routing=[[1, 0, 0], [0, 1, 0], [0, 0.5, 1], [0, 0, 0.5]])
    payoff = ssem.Payoff(weights=[-1, -0.2, -1, 0.5], minimise=True)
    return small_problem(small_model(means=MEANS[:3], wiring=wiring, payoff=payoff), choose=1, doses=True), "default"


def removal_under_a_window_with_challengers():
    wiring = ssem.Wiring(removing=True)
    later = small_model(means=[0.05, 0.5, 0.9, 0.2], wiring=wiring)
    problem = small_problem(small_model(wiring=wiring), changes={100: later}, drift="window/80")
    return problem, "default:challengers=16:additive"


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        gains_strength_lags_offsets_and_a_budget,
        masking_with_an_unknown_payoff_and_an_expert,
        discrete_signals_inside_the_edges_with_contexts_and_risk,
        shared_inputs_in_doses_with_weights_minimised,
        removal_under_a_window_with_challengers,
    ],
)
def test_combined_variants(case, tmp_path):
    written, spec = case()
    save_problem(written, tmp_path / "problem.json")
    problem = load_problem(tmp_path / "problem.json")
    for ours, theirs in zip(problem.oracles, written.oracles, strict=True):
        np.testing.assert_allclose(ours.best, theirs.best, rtol=1e-5)
    # A window pays now and then to see a forgotten arm again, which only a longer run averages out.
    size, rounds, tail = ("memory=256", 400, 100) if len(problem.models) > 1 else ("memory=128:points=64", 120, 60)
    agent = ssem.make_agent(f"{spec}:{size}", problem.task)

    def play(key):
        return ssem.advance(agent, problem, ssem.start(key, agent, problem), rounds=rounds)

    runs, trace = jax.jit(jax.vmap(play))(jax.random.split(jax.random.key(0), 8))
    assert np.isfinite(trace.regret).all()
    assert trace.regret[:, :2].mean() > 0.05 * abs(trace.best[0, 0])  # the choice matters
    assert trace.regret[:, -tail:].sum() < 0.02 * abs(trace.best[:, -tail:]).sum()
    save_state(runs, tmp_path / "runs")
    assert to_bytes(load_state(tmp_path / "runs", runs)) == to_bytes(runs)


def to_bytes(state):
    """A gap is stored as NaN, which equals nothing."""
    return {name: array.tobytes() for name, array in to_arrays(state).items()}
