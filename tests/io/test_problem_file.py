import copy
import json
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import PROBLEM_FILE

import ssem_jax as ssem
from ssem_jax.io.problem_file import load_problem, save_problem
from ssem_jax.io.problem_file.reading import draws_from_dict
from ssem_jax.io.problem_file.writing import problem_to_dict


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_written(encoding, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(PROBLEM_FILE | {"version": 1.0, "choose": 2.0}), encoding=encoding)
    problem = load_problem(tmp_path / "p.json", oracle=False)
    assert problem.names == ("a", "b", "c")
    np.testing.assert_allclose(problem.model.signals.mean, [0.5, 0.4, 0.3], rtol=1e-5)
    np.testing.assert_allclose(problem.model.graph.edge(0, 1, jnp.array([1.0, 2.0])), [1.5, 7])


def test_true_and_false_in_a_list_of_numbers_are_one_and_zero(tmp_path):
    node = {"name": "a", "signal": {"law": "empirical", "values": [True, False, False, False]}}
    (tmp_path / "p.json").write_text(json.dumps({"version": 1, "choose": 1, "nodes": [node]}))
    assert load_problem(tmp_path / "p.json", oracle=False).model.signals.mean == pytest.approx([0.25])


def test_a_fitted_model_scores_exactly_as_it_did(tmp_path):
    rng = np.random.default_rng(0)
    basis = ssem.splines(0, 2, size=5) + ssem.kernel_features(0, 1, size=3)
    weights = rng.normal(size=(3, 3, 8)) * np.tri(3, k=-1)[..., None]
    graph = ssem.Graph.from_dense(basis, weights, intercept=[0.1, 0, -2])
    graph = eqx.tree_at(lambda g: g.terms.high, graph, jnp.full_like(graph.terms.high, 0.9))
    model = ssem.Model(graph, ssem.signals.Rounds(rng.random((32, 3))), noise=[0, 0.1, 0.2])
    save_problem(ssem.Problem(model, choose=2, basis=basis, drift="discount/0.9", oracle=False), tmp_path / "p.json")
    loaded = load_problem(tmp_path / "p.json", oracle=False)
    score, sets = eqx.filter_jit(ssem.Quadrature(64)), loaded.task.limits.super_arms()
    np.testing.assert_array_equal(score(loaded.model, sets), score(model, sets))
    assert eqx.tree_equal(loaded.task.basis, basis)
    assert loaded.task.drift.factor == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("wiring", "limits", "version"),
    [
        (ssem.Wiring(), {"costs": [1, 2, 1], "budget": 2}, 1),
        (ssem.Wiring(hard=True), {"choose": 2}, 4),
        (ssem.Wiring(), {"groups": [[0, 1], [1, 2]], "per_group": [1, 2]}, 4),
        (ssem.Wiring(), {"costs": [[1, 2, 1], [0, 1, 2]], "budget": [2, 2]}, 4),
        (ssem.Wiring(), {"costs": [[1, 2, 1]], "budget": [2]}, 4),
    ],
)
def test_limits_and_hard_interventions_are_kept_in_the_lowest_version(wiring, limits, version, tmp_path):
    graph = ssem.Graph.from_terms(3, source=[0], target=[1], kind=["linear"], weight=[1])
    problem = ssem.Problem(ssem.Model(graph, ssem.signals.uniform([0] * 3, 1), wiring=wiring), oracle=False, **limits)
    save_problem(problem, tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["version"] == version
    assert eqx.tree_equal(load_problem(tmp_path / "p.json", oracle=False).task, problem.task)


def test_the_stored_file_of_version_4(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "problem-4.json"
    task = load_problem(stored, oracle=False).task
    assert task.wiring.hard
    assert task.limits.groups.tolist() == [[True, True, False]]
    assert task.limits.costs.tolist() == [[1, 1, 1], [1, 2, 1]]
    assert task.limits.budget.tolist() == [3, 2]
    (tmp_path / "p.json").write_text(json.dumps(json.loads(stored.read_text()) | {"budget": 3}))
    with pytest.raises(ValueError, match="cost of 'low dose' must be one number"):
        load_problem(tmp_path / "p.json")


def test_the_stored_file_of_version_5_and_its_draws_written_again():
    content = json.loads((Path(__file__).parents[1] / "stored" / "problem-5.json").read_text())
    for _ in range(2):
        problem, draws = draws_from_dict(content)
        added = [float(model.graph(jnp.array([2.0, 3, 0]))[2]) for model in (problem.model, *draws)]
        assert added == [3, 6, 2.5, 6.25, 9]
        content = problem_to_dict(problem, draws)
        assert content["version"] == 5
    assert problem_to_dict(problem)["version"] == 3
    with pytest.raises(ValueError, match=r"draws\[0\]: nodes\[0\].name: unknown node 'x'"):
        draws_from_dict(content | {"draws": [{"nodes": [{"name": "x", "combine": "max"}]}]})


def test_a_python_function_cannot_be_saved(tmp_path):
    graph = ssem.Graph.from_terms(2, source=[0], target=[1], kind=[jnp.tanh], weight=[1])
    problem = ssem.Problem(ssem.Model(graph, ssem.signals.uniform([0, 0], 1)), choose=1, oracle=False)
    with pytest.raises(ValueError, match="cannot be written"):
        save_problem(problem, tmp_path / "p.json")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 6, "version 6 file"),
        (["version"], None, "version is missing"),
        (["choose"], 0, "choose must be a whole number of at least 1"),
        (["choose"], "two", "choose must be a whole number"),
        (["chose"], 2, "did you mean 'choose'"),
        (["nodes", 0, "signal", "means"], 2, r"nodes\[0\].signal: unknown field 'means'; did you mean 'mean'"),
        (["edges", 0, "form"], "a", r"edges\[0\]: unknown field 'form'; did you mean 'from'"),
        (["nodes"], [{"name": str(n)} for n in range(5001)], "nodes is 5,001, and the limit is 5,000"),
        (["edges", 0, "lag"], 10**9, "lags is 1,000,000,000, and the limit is 200"),
        (["nodes"], [], "there are no nodes"),
        (["nodes", 1], 7, r"nodes\[1\] must be an object"),
        (["nodes", 1, "name"], "a", "2 nodes are named 'a'"),
        (["nodes", 0, "signal"], None, r"nodes\[0\].signal is missing"),
        (["nodes", 0, "signal", "sd"], -1, r"nodes\[0\].signal: sd must be at least 0"),
        (["nodes", 0, "signal", "mean"], float("nan"), "mean must be a finite number"),
        (["nodes", 0, "signal", "law"], "gauss", "unknown law 'gauss'"),
        (["nodes", 1, "signal", "low"], 9, "high - low must be at least 0"),
        (["nodes", 2, "signal", "probabilities"], [0.5, 0.1], "add up to 1"),
        (["edges", 0, "to"], "x", r"edges\[0\].to: unknown node 'x'"),
        (["edges", 0, "to"], "a", "to itself"),
        (["edges", 0, "kind"], "sin", r"edges\[0\]: unknown edge kind"),
        (["edges", 0, "weight"], True, "weight must be a number"),
        (["edges", 0, "lag"], -1, "not negative"),
        (["noise", "y"], [1, 2], "noise on y must have shape"),
        (["contexts"], [[1], [1, 2]], "rows of different lengths"),
        (["groups"], [["a", "x"]], r"groups\[0\]: unknown node 'x'"),
        (["groups"], [["a", "b", "a"]], "names 'a' twice"),
        (["groups"], ["a", "b"], r"groups\[0\] must be a list"),
        (["per_group"], 1, "no effect without groups"),
        (["budget"], [], "budget is an empty list"),
        (["wiring"], {"hard": True, "masking": True}, "drop one"),
        (["feedback"], {"shuffled": True}, "give a delay"),
    ],
)
def test_a_malformed_file_names_its_fault(path, value, message, tmp_path):
    content = part = copy.deepcopy(PROBLEM_FILE)
    for step in path[:-1]:
        part = part[step]
    part[path[-1]] = value
    (tmp_path / "p.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"p.json: .*{message}"):
        load_problem(tmp_path / "p.json", oracle=False)
