"""What an analysis takes, and what it says of it."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.logs import ANSWER_ONLY
from ssem_jax.analysis import analyze, what_if
from ssem_jax.cli import main
from ssem_jax.io.logs import read_log

ROUNDS, NODES = 1000, np.arange(10, 14)
QUICK = ["--choose", "2", "--bootstrap", "0", "--replay-rounds", "0"]


def chain(z=None):
    """Each node passes all of its y on, so the first two matter most."""
    rng = np.random.default_rng(0)
    z = rng.normal(1, 0.2, (ROUNDS, 4)) + (0 if z is None else z)
    y = z.cumsum(1) + rng.normal(0, 0.05, z.shape)
    places = {"round": np.arange(ROUNDS).repeat(4), "node": np.tile(NODES, ROUNDS)}
    return pd.DataFrame(places | {"z": z.ravel(), "y": y.ravel()})


def test_names_and_numbers_from_numpy_and_pandas():
    analysis = analyze(
        read_log(chain(), nodes=pd.Index(NODES)),
        choose=np.int64(2),
        weights=pd.Series([1, 1, 1, 2], NODES),
        costs=dict(zip(NODES, np.float32([9, 1, 1, 1]), strict=True)),
        budget=np.float32(2),
        order=NODES,
        links=np.column_stack([NODES[:-1], NODES[1:]]),
        seed=np.int64(1),
        **ANSWER_ONLY | {"lags": np.int64(0), "bootstrap": np.int32(0), "minimise": np.False_},
    )
    assert analysis.chosen == ("11", "12")
    assert analysis.summary["effect"]["value"] == pytest.approx(4 + 3, rel=0.03)
    assert analysis.summary["deciding_cells"] is None


def test_the_terminal_names_the_cells_that_decide_and_counts_what_was_left_out(tmp_path, capsys):
    spikes = np.zeros((ROUNDS, 4))
    spikes[[300, 700], 3] = 4000
    log = chain(spikes)
    log.loc[[5, 9, 13], "y"] = [np.nan, np.nan, 9999]
    log.to_csv(tmp_path / "log.csv", index=False)
    assert main(["analyze", str(tmp_path / "log.csv"), *QUICK, "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Choose 13 and 10.")
    assert re.search(r"own part of 13 in round 700 .* of 13 in round 300 .* the choice would be 10 and 11", printed)
    assert "Left out (2): missing values of y" in printed
    assert "Left out (1): values such as 999" in printed


def test_only_links_holds_for_earlier_rounds_too():
    log = read_log(chain())
    log.y[1:, 3] += 0.9 * log.y[:-1, 0]
    options = {"choose": 1, "links": [(10, 11), (11, 12), (12, 13)], "lags": 1, **ANSWER_ONLY}
    assert ("10", "13") in {(edge["from"], edge["to"]) for edge in analyze(log, **options).summary["lagged_edges"]}
    lagged = analyze(log, only_links=True, **options).summary["lagged_edges"]
    assert all(int(edge["to"]) == int(edge["from"]) + 1 for edge in lagged)


def test_a_result_in_a_notebook():
    analysis = analyze(chain(), choose=2, order=NODES, **ANSWER_ONLY)
    assert analysis.nodes["node"].to_list() == analysis.summary["ranking"]
    assert analysis.nodes["total_effect"].to_list() == pytest.approx([4, 3, 2, 1], rel=0.05)
    assert analysis.edges.select("from", "to").rows() == [("10", "11"), ("11", "12"), ("12", "13")]
    assert "Choose 10 and 11." in analysis._repr_html_()
    assert what_if(analysis, scale={"10": 0})[-1].after == pytest.approx(3, rel=0.05)
