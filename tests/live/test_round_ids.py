"""A round has one id, by every way in."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
from live_rounds import NODES, as_log, outcome

from ssem_jax.cli import main
from ssem_jax.io.live_file import open_live_file
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent, delivery

SPELLINGS = [
    ["2024-05-31", "2024-05-31T00:00:00", "2024-05-31 00:00", "31.05.2024", "5/31/2024", "31 May 2024"],
    ["2024-05-31", date(2024, 5, 31), datetime(2024, 5, 31), pd.Timestamp("2024-05-31"), np.datetime64("2024-05-31")],
    ["2024-05-31T23:30:00Z", "2024-06-01T01:30+02:00", datetime(2024, 5, 31, 23, 30, tzinfo=UTC)],
    ["2024-05-31T08:00:00.250000", "2024-05-31 08:00:00.25"],
    ["08:00:00", "8:00"],
    ["run 3-1", " run  3-1 "],
]
SEEN = outcome(0, ["a"])


@pytest.fixture
def live(tmp_path):
    return LiveAgent.create(tmp_path / "state", NODES, choose=1, agent="cucb:scale=0")


def ids(live):
    with open_live_file(live.path) as file:
        return file.rounds(0, len(file)).ids


@pytest.mark.parametrize("spellings", SPELLINGS, ids=lambda spellings: spellings[0])
def test_every_spelling_is_one_round_from_python_and_from_a_log(live, tmp_path, spellings):
    for spelling in spellings:
        live.observe(spelling, **SEEN)
        as_log({str(spelling): SEEN}).write_csv(tmp_path / "log.csv")
        assert live.observe_log(read_log(tmp_path / "log.csv")) == 0
    assert ids(live) == (spellings[0],)
    for spelling in spellings:
        assert main(["retract", str(live.path), "--round", str(spelling)]) == 0
        assert main(["observe", str(live.path), str(tmp_path / "log.csv")]) == 0
        assert ids(live) == (spellings[0],)


def test_other_ids_stay_apart(live):
    different = ["7", "007", "2024-05-31", "2024-05-31-00", "2024-05-31T00:00Z", "01/02/2024", "02/01/2024", "2024.10"]
    assert all(live.observe(round, **SEEN) for round in different)


def test_a_file_that_stored_ids_as_they_came_matches_any_spelling(live, monkeypatch):
    stored = ["2024-05-01T00:00:00", "2024-05-01", "2024-05-02 00:00:00", "2024-05-04T01:00+02:00", "05.05.2024"]
    with monkeypatch.context() as patch:
        patch.setattr(delivery, "round_id", str)
        patch.setattr(delivery, "stored_positions", lambda file, ids: [[]])
        for round in stored:
            live.observe(round, **SEEN)
    assert ids(live) == tuple(stored)
    assert not any(live.observe(round, **SEEN) for round in ["2024-05-02", "2024-05-03T23:00Z", "05.05.2024"])
    assert live.observe_log(read_log(as_log({"2024-05-01": SEEN, "2024-05-02": SEEN}))) == 0
    live.retract("2024-05-01", "2024-05-02")
    assert ids(live) == tuple(stored[3:])
