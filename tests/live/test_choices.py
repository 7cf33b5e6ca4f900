"""Parallel suggestions, the probabilities of choices, and rounds without z."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from live_rounds import NODES, as_log, outcome, simple_agent
from worlds import PLAIN

from ssem_jax import InputError, Posterior
from ssem_jax.agents.names import BUILT_IN
from ssem_jax.agents.registry import AGENTS
from ssem_jax.cli import main
from ssem_jax.io.live_file import open_live_file
from ssem_jax.io.logs import read_links, read_log
from ssem_jax.live import LiveAgent
from ssem_jax.live.building import task_of
from ssem_jax.live.settings import Settings

DECISIONS = Path(__file__).parents[1] / "logs" / "cases" / "decisions.csv"
STORED = Path(__file__).parents[1] / "stored"


def stored(path):
    with open_live_file(Path(path)) as file:
        return file.probabilities()


def test_several_sets_are_suggested_at_once(tmp_path, capsys):
    state = str(simple_agent(tmp_path / "state").path)
    assert main(["suggest", state, "--count", "3"]) == 0
    assert capsys.readouterr().out == "b\nc\na\n"
    assert main(["suggest", state, "--count", "9"]) == main(["suggest", state, "--count", "0"]) == 2
    assert main(["suggest", state, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"nodes": ["b"], "probability": 1}


def test_a_probability_is_kept_for_the_agents_own_choice_while_that_stands(tmp_path):
    live = LiveAgent.create(tmp_path / "state", NODES, choose=1, agent="uniform")
    for round in range(12):
        live.observe(round, **outcome(round, live.suggest()))
    assert [*stored(live.path).values()] == pytest.approx([1 / 3] * 12)
    other = next(name for name in NODES if [name] not in (live.suggest(), live.suggest(round="own")))
    live.observe("own", **outcome(0, [other]))
    live.observe("told", **outcome(0, ["a"]), probability=0.25)
    assert ("own" in stored(live.path), stored(live.path)["told"]) == (False, 0.25)
    live.retract(3)
    live.correct(read_log(as_log({"told": outcome(0, ["b"])})))
    assert stored(live.path).keys() == {str(round) for round in range(12)} - {"3"}
    with pytest.raises(InputError, match="probability must be between"):
        live.observe("bad", **outcome(0, ["a"]), probability=25)


def test_a_probability_with_no_formula_is_sampled(tmp_path):
    live = LiveAgent.create(tmp_path / "state", ["a", "b"], choose=1, agent="linear-ts")
    assert sum(1 / live.probability(["a"], round=round) for round in range(25)) / 25 == pytest.approx(8 / 3, abs=0.5)
    assert live.probability(["a"], unavailable=["a"]) is None


def test_version_2_gains_probabilities_and_later_ones_keep_them(tmp_path):
    old = LiveAgent(shutil.copy(STORED / "live-2.ssem", tmp_path))
    assert stored(old.path) == {}
    old.observe("next", z={"c": 0}, y={"a": 0, "b": 0, "c": 0})
    assert stored(old.path) == {"next": 1}
    for version in (3, 4):
        assert stored(shutil.copy(STORED / f"live-{version}.ssem", tmp_path)) == {"next": 1}


@pytest.mark.slow
def test_evaluate_gives_what_a_set_would_have_earned_and_names_what_was_never_tried(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ssem_jax.live.evaluation.Posterior", partial(Posterior, memory=32, terms=2, **PLAIN))
    live = LiveAgent.create(tmp_path / "state", NODES, choose=1, agent="uniform")
    for round in range(24):
        live.observe(round, **outcome(round, [NODES[round % 2]]), probability=0.5)
    assert main(["evaluate", str(live.path), "--nodes", "a", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["value"], found["weighted"]) == pytest.approx((3, 3), abs=0.2)
    assert (found["effective_rounds"], found["supported"]) == (pytest.approx(12), True)
    assert main(["evaluate", str(live.path), "--nodes", "c"]) == 0
    assert "The log cannot tell: it never set c" in capsys.readouterr().out
    assert live.evaluate(["c"])["effective_rounds"] == 0
    assert main(["evaluate", str(live.path)]) == 2


def test_a_round_without_z_needs_its_selection_and_an_agent_that_can_learn_from_it(tmp_path):
    with pytest.raises(InputError, match="this agent needs z"):
        simple_agent(tmp_path / "cucb").observe(9, y={"a": 1}, selected=["a"])
    with pytest.raises(InputError, match="this agent needs z"):
        LiveAgent(tmp_path / "cucb").observe_log(read_log(as_log({9: outcome(9, ["a"])}).drop("z")))
    live = LiveAgent.create(tmp_path / "state", NODES, choose=1, agent="uniform")
    with pytest.raises(InputError, match="say which nodes were selected"):
        live.observe(9, y={"a": 1})
    assert live.observe(9, y={"a": 1}, selected=["a"])


def test_links_may_have_probabilities(tmp_path):
    (tmp_path / "links.csv").write_text("from;to;probability\na;b;0,3\nb;c;1\nc;a;0\na;c;\n")
    expert = task_of(Settings.given(NODES, 1, links=[*read_links(tmp_path / "links.csv"), ("c", "b", 0.75)])).expert
    assert expert.probability[1].tolist() == pytest.approx([0.3, 0, 0.75])
    assert (expert.required[2].tolist(), expert.forbidden[0].tolist()) == ([True, True, False], [False, False, True])
    (tmp_path / "links.csv").write_text("from,to,probability\na,b,30\n")
    with pytest.raises(InputError, match="is not a probability"):
        read_links(tmp_path / "links.csv")


def test_a_log_of_decisions_brings_its_propensities(tmp_path):
    log = read_log(DECISIONS).take(range(3))
    live = LiveAgent.create(tmp_path / "state", choose=1, agent="cucb:scale=0", log=log.take([0]))
    live.observe_log(log)
    assert [*stored(live.path).values()] == [0.3, 0.3, 0.6]
    (tmp_path / "shared.csv").write_text("actions,reward\nred|blue,1\n")
    with pytest.raises(InputError, match="one reward for several actions"):
        live.observe_log(read_log(tmp_path / "shared.csv"))


@pytest.mark.slow
def test_evaluate_takes_a_log_of_decisions(capsys):
    assert main(["evaluate", str(DECISIONS), "--nodes", "blue", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["weighted"], found["weighted_high"]) == pytest.approx((3.01, 3.17), abs=0.005)
    assert found["supported"] and found["low"] < 3 < found["high"]


def test_the_names_of_agents_are_known_without_the_engine():
    assert set(BUILT_IN) == AGENTS.keys()


@pytest.mark.slow
def test_evaluate_plays_an_agent_on_a_log_whose_actions_share_a_reward(tmp_path, capsys):
    pairs = ["a|b,3", "a|c,4", "b|c,5"]
    rows = [f"{pairs[pick]}.{pick},0.3333" for pick in np.random.default_rng(0).integers(3, size=150)]
    (tmp_path / "log.csv").write_text("\n".join(["actions,reward,propensity", *rows]))
    assert main(["evaluate", str(tmp_path / "log.csv"), "--agent", "uniform", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["weighted_low"] < 4.1 < found["weighted_high"] < 4.5
