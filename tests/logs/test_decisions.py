"""Logs with a row for each decision."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ssem_jax.errors import InputError
from ssem_jax.io.logs import read_log

DECISIONS = Path(__file__).parent / "cases" / "decisions.csv"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return read_log(tmp_path / "log.csv", **options)

    return read


def test_an_action_is_a_node_and_its_reward_is_its_value():
    log = read_log(DECISIONS)
    assert (log.nodes, len(log.rounds)) == (("blue", "green", "red"), 300)
    assert log.selected[1:3].tolist() == [[False, True, False], [False, False, True]]
    assert log.y[1:3].tolist() == log.z[1:3].tolist() == [[0, 2.21, 0], [0, 0, 1.15]]
    assert log.take([2, 1]).probability.tolist() == [0.6, 0.3]


@pytest.mark.parametrize(
    "both", ["a b|c", "c;a b", "a b+c", '"a b, c"', '"[""a b"", ""c""]"', "\"('a b', 'c')\"", "['a b' 'c']"]
)
def test_several_actions_share_a_reward_however_they_are_listed(read, both):
    log = read(f"actions,reward,propensity\n{both},3,0.5\n['c'],1,25%\n[],0,\n")
    assert (log.nodes, log.payoff.tolist()) == (("a b", "c"), [3, 1, 0])
    assert log.selected.tolist() == [[True, True], [False, True], [False, False]]
    np.testing.assert_array_equal(log.probability, [0.5, 0.25, np.nan])
    assert np.isnan(log.y).all()


def test_a_single_actions_name_may_hold_a_comma(read):
    assert read('action,reward\n"Berlin, Hbf",1\nA+B,2\n').nodes == ("A+B", "Berlin, Hbf")


def test_each_action_may_have_its_own_reward(read):
    frame = pl.DataFrame({"actions": [[2, 1], [2]], "rewards": [[0.5, 1], [2]]})
    listed = read("actions,rewards\n2|1,0.5|1\n2,2\n")
    in_rows = read("decision_id,action,reward\nx1,2,0.5\nx1,1,1\nx2,2,2\n")
    for log in (read_log(frame), listed, in_rows):
        assert (log.y.tolist(), log.payoff) == ([[1, 0.5], [0, 2]], None)


def test_the_rows_of_one_decision_may_repeat_its_reward_and_its_propensity(read):
    log = read("round,action,reward,propensity\n1,a,5,0.2\n1,b,5,0.2\n2,a,3,0.5\n2,c,3,0.4\n")
    assert log.payoff.tolist() == [5, 3]
    np.testing.assert_array_equal(log.probability, [0.2, np.nan])


def test_decisions_at_one_time_stay_apart_and_a_cost_is_a_negative_reward(read):
    log = read("time,item_id,cost,pscore\n09:00,7,1,0.5\n08:00,7,2,0.5\n09:00,8,,0.5\n")
    assert log.rounds == ("08:00:00", "09:00:00", "09:00:00#2")
    np.testing.assert_array_equal(log.y, [[-2, 0], [-1, 0], [0, np.nan]])


def test_other_headers_are_named_and_rewards_may_be_words(read):
    log = read(
        "shown;bought;p\nx;True;0,25\ny;no;0,75\n", columns={"action": "shown", "reward": "bought", "propensity": "p"}
    )
    assert (log.y.tolist(), log.probability.tolist()) == ([[1, 0], [0, 0]], [0.25, 0.75])


def test_a_log_of_nodes_is_not_taken_for_one_of_decisions(read):
    for header in ("round,arm,reward", "round,item,clicks"):
        log = read(f"{header}\n1,a,1\n1,b,2\n2,a,3\n2,b,4\n")
        assert (log.y.tolist(), log.has_selected) == ([[1, 2], [3, 4]], False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("action,reward,propensity\na,1,30\n", "row 2, column 'propensity'.*above 0 and up to 1"),
        ("action,reward,propensity\na,1,0\n", "above 0"),
        ("action,reward,propensity\n,1,1\n", "needs an action"),
        ("action,reward,propensty\na,1,1\n", "nearly named 'propensity'"),
        ("action,reward\na|b|c,1|2\n", "one for each action"),
        ("action,reward\na,1\nb,much\n", "row 3.*not a number"),
    ],
)
def test_bad_decisions_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("odd", [[[[1]], [[2]]], [{"a": 1}, {"a": 2}], [b"a", b"b"]], ids=["lists", "structs", "bytes"])
def test_a_column_that_is_neither_text_nor_numbers_is_refused_in_any_layout(odd):
    stops = {"trip": ["x", "x"], "node": ["a", "b"], "planned_arrival": odd, "actual_arrival": odd}
    for columns in (stops, {"action": ["a", "b"], "reward": odd}):
        with pytest.raises(InputError, match=r"row 1, column .*: holds"):
            read_log(pl.DataFrame(columns))
