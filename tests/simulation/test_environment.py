"""A user's own environments, agents and presets."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import small_model, small_problem

import ssem_jax as ssem
from ssem_jax.agents.registry import AGENTS
from ssem_jax.cli import main
from ssem_jax.io.problem_file import save_problem
from ssem_jax.io.states import from_arrays, to_arrays
from ssem_jax.live import LiveAgent
from ssem_jax.simulation.grid import run_key

KEY = jax.random.key(0)
TOPS = np.float32([1.0, 0.6, 0.8])


def respond(key, x):
    """The last node also waits for the slower of the others."""
    z = x * TOPS * jax.random.uniform(key, (3,))
    return z, z.at[2].add(z[:2].max())


def value(x):
    waited = {(1, 1): 0.5 + 0.6**2 / 6, (1, 0): 0.5, (0, 1): 0.3, (0, 0): 0}[tuple(map(int, x[:2]))]
    return x @ TOPS / 2 + waited


@pytest.fixture(scope="module")
def world():
    return ssem.environment(respond, n_arms=3, choose=2)


def test_regret_is_that_of_the_closed_form_in_simulate_and_sweep(world):
    agent = ssem.uniform(3, 2)
    trace = ssem.simulate(run_key(KEY, 0, 1), agent, world, rounds=300)
    assert trace.ok.all()
    np.testing.assert_allclose(trace.regret, [1.4 - value(x) for x in np.asarray(trace.x)], atol=0.01)
    assert (trace.payoff - trace.best + trace.regret).mean() == pytest.approx(0, abs=0.1)
    np.testing.assert_allclose(ssem.sweep(KEY, agent, world, seeds=2, rounds=300).payoff[1], trace.payoff, atol=1e-6)


def test_the_oracle_follows_the_task():
    told = {"wiring": ssem.Wiring(removing=True), "payoff": ssem.Payoff(weights=[1, 5, 1]), "selectable": [1, 1, 0]}
    oracle = ssem.environment(lambda key, x: respond(key, 1 - x), n_arms=3, choose=1, **told).oracle
    assert oracle.best_x.tolist() == [False, True, False]
    assert oracle.best == pytest.approx(5 * 0.3 + 0.06, abs=0.01)


class Tiring(ssem.Environment):
    """The first arm gives less with each round in a row that it is played."""

    task: ssem.Task
    recover: object = jnp.zeros_like  # a leaf that is no array

    def init(self, key):
        return jnp.zeros(())

    def respond(self, key, state, x):
        z = x * jnp.array([0.5**state, 0.4])
        return jnp.where(x[0], state + 1, self.recover(state)), ssem.Feedback(x, z, z)


def test_an_environment_with_a_state_is_judged_by_holding_each_set():
    world, agent = Tiring(ssem.Task(2, 1)), ssem.uniform(2, 1)
    trace = ssem.sweep(KEY, agent, world, seeds=2, rounds=40)
    np.testing.assert_allclose(trace.regret, np.where(trace.x[..., 0], 0.4 - 2 / 64, 0), atol=1e-4)
    second_in_a_row = ~trace.x[:, :-2, 0] & trace.x[:, 1:-1, 0] & trace.x[:, 2:, 0]
    assert set(trace.payoff[:, 2:][second_in_a_row]) == {0.5}
    assert ssem.step(agent, world, ssem.start(KEY, agent, world))[1].best == pytest.approx(0.4, abs=1e-4)


class Drawn(ssem.Environment):
    """Its instance is drawn in `init`, and its state holds one of Python's numbers."""

    task: ssem.Task

    def init(self, key):
        return {"means": jax.random.uniform(key, (3,)), "time": 0}

    def respond(self, key, state, x):
        return state | {"time": state["time"] + 1}, ssem.Feedback(x, payoff=x @ state["means"])


@pytest.mark.parametrize("doses", [False, True])
def test_regret_is_against_the_instance_that_the_run_drew(doses):
    world, agent = Drawn(ssem.Task(3, 1, doses=doses)), ssem.uniform(3, 1, doses=doses)
    trace = ssem.sweep(KEY, agent, world, seeds=2, rounds=5)
    for seed in range(2):
        run = ssem.start(run_key(KEY, 0, seed), agent, world)
        means = np.asarray(run.problem["means"])
        np.testing.assert_allclose(trace.regret[seed], means.max() - trace.x[seed] @ means, atol=0.01)

    # Up to version 6, a stored run had neither the oracle's first state nor uniform's count.
    old = {name: array for name, array in to_arrays(run).items() if not name.startswith((".oracle.start", ".agent"))}
    np.testing.assert_equal(to_arrays(from_arrays(old, run)), to_arrays(run))


def test_an_environment_from_a_function_is_an_argument_of_jit(world):
    def play(world):
        return ssem.simulate(KEY, ssem.uniform(3, 2), world, rounds=300).regret

    np.testing.assert_allclose(jax.jit(play)(world), play(world), atol=1e-6)


def test_a_known_mean_and_a_known_best_take_the_place_of_sampling():
    def noisy(key, x):
        return x @ TOPS + 100 * jax.random.normal(key)

    told = {"n_arms": 3, "choose": 1, "expected": lambda x: x @ TOPS}
    assert ssem.environment(noisy, **told).oracle.values.tolist() == [0, *TOPS]
    assert ssem.environment(noisy, **told, doses=True, best=[1, 0, 0]).oracle.best == 1
    with pytest.raises(ValueError, match="not a choice that the limits allow"):
        ssem.environment(noisy, **told, best=[1, 1, 0])


@pytest.mark.parametrize("name", sorted(AGENTS.keys() - {"default", "mets-sem"}))  # which learn from either
def test_a_round_with_only_a_payoff_teaches_as_much_as_its_y_or_is_refused(name):
    agent = ssem.make_agent(name, ssem.Task(3, 2, basis="linear"), horizon=9)
    x, y = np.array([True, False, True]), np.float32([0.25, 0.5, 1])
    if name not in ("sgb", "mets", "igp-ucb", "gp-ucb", "linear-ts", "uniform"):
        with pytest.raises(ValueError, match=r"only a payoff|defined on z"):
            jax.eval_shape(lambda: agent.update(KEY, agent.init(KEY), ssem.Feedback(x, payoff=1.75)))
        return

    @jax.jit
    def both(state):
        return [agent.update(KEY, state, seen) for seen in (ssem.Feedback(x, y=y), ssem.Feedback(x, payoff=1.75))]

    with_y, alone = both(agent.init(KEY))
    assert alone[1].ok
    np.testing.assert_equal(to_arrays(alone), to_arrays(with_y))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda key, x: x * 1.0, r"must return \(z, y\)"),
        (lambda key, x: (x * 1.0, jnp.ones(2)), "y for 3 nodes"),
        (lambda key, x: (x * 1.0, jnp.log(x - 1.0)), "NaN"),
        (3, "must be a function"),
    ],
)
def test_a_faulty_function_is_refused(function, cause):
    with pytest.raises(ValueError, match=cause):
        ssem.environment(function, n_arms=3, choose=2, samples=8)


def test_a_problem_file_refuses_what_it_cannot_hold(world, tmp_path):
    class Doubled(ssem.Model):
        def respond(self, exposure, b, **options):
            return super().respond(exposure, 2 * b, **options)

    plain, noisy = small_model(), small_model(noise=0.1)
    for unstorable, cause in [
        (world, "what a FunctionEnvironment does"),
        (Tiring(ssem.Task(2, 1)), "what a Tiring does"),
        (small_problem(Doubled(plain.graph, plain.signals), oracle=False), "what a Doubled does"),
        (small_problem(changes={5: noisy}, oracle=False), "one wiring, payoff and model noise"),
    ]:
        with pytest.raises(ValueError, match=cause):
            save_problem(unstorable, tmp_path / "problem.json")
    assert not list(tmp_path.iterdir())


PLUGIN = """
import jax
import ssem_jax as ssem

def blind(key):
    return ssem.environment(lambda key, x: (x * 2.0, x * 2.0), n_arms=3, choose=2, regret=False)

judged = ssem.environment(lambda key, x: (x * 2.0, x * 2.0), n_arms=3, choose=2, samples=2)

def narrow(task, *, most=2):
    return ssem.uniform(task.n_arms, most)
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(PLUGIN)
    (installed := tmp_path / "own_parts-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: own-parts\nVersion: 1\n")
    points = "[ssem_jax.agents]\nnarrow = own_parts:narrow\n[ssem_jax.presets]\nblind = own_parts:blind\n"
    (installed / "entry_points.txt").write_text(points)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_the_command_line_takes_modules_and_entry_points(plugin, tmp_path, capsys):
    def race(problem, agent):
        assert main(["simulate", problem, "--agents", agent, "--rounds", "5", "--runs", "2"]) == 0
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        return summary["agents"][agent], (tmp_path / "out/report.html").read_text()

    figures, page = race("own_parts:judged", "own_parts:narrow:most=1")
    assert figures["relative_regret"] == 0.5
    assert "Relative regret" in page
    assert "true network" not in page
    figures, page = race("blind", "narrow")
    assert (figures["relative_regret"], figures["payoff"]) == (None, 4)
    assert "Mean payoff" in page
    assert "mean payoff 4" in capsys.readouterr().out
    for problem, agent, cause in [
        ("own_parts:narrow2", "uniform", "no attribute 'narrow2'"),
        ("blind", "narow", "did you mean 'narrow'"),
        ("blind", "nowhere:thing", "a module that Python can import"),
        ("own_parts:jax", "uniform", "must be an environment"),
    ]:
        assert main(["simulate", problem, "--agents", agent]) == 2
        assert cause in capsys.readouterr().err
    with pytest.raises(ValueError, match="unknown agent 'own_parts'"):
        LiveAgent.create(tmp_path / "agent.ssem", ["a", "b"], choose=1, agent="own_parts:narrow")
