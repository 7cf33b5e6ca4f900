"""Rounds for the tests of live agents."""

from pathlib import Path

import numpy as np
import polars as pl

from ssem_jax.io.live_file import open_live_file
from ssem_jax.live import LiveAgent

NODES = ["a", "b", "c"]


def outcome(round, selected, nodes=NODES):
    """a has the weakest signal, but passes twice that on to b."""
    rng = np.random.default_rng(round)
    signals = dict(zip("abcd", rng.normal([1, 2, 1.5, 9], 0.1), strict=True))
    z = {name: signals[name] for name in selected}
    y = {name: z.get(name, 0) + (name == "b") * 2 * z.get("a", 0) + rng.normal(0, 0.01) for name in nodes}
    return {"z": z, "y": y}


def in_turn(count):
    return {round: outcome(round, [NODES[round % 3]]) for round in range(count)}


def as_log(rounds):
    rows = [
        {"round": round, "node": name, "z": seen["z"].get(name, 0.0), "y": y, "selected": name in seen["z"]}
        for round, seen in rounds.items()
        for name, y in seen["y"].items()
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


def simple_agent(path):
    """The file's guarantees do not depend on the agent, and this one compiles at once."""
    live = LiveAgent.create(path, NODES, choose=1, agent="cucb:scale=0")
    for round, seen in in_turn(3).items():
        live.observe(round, **seen)
    return live


def assert_same_state(*paths):
    found = []
    for path in paths:
        with open_live_file(Path(path)) as file:
            found.append((file.rounds(0, len(file)), file.states()[len(file)]))
    (our_rounds, ours), (their_rounds, theirs) = found
    assert our_rounds.ids == their_rounds.ids
    assert our_rounds.cells.tobytes() == their_rounds.cells.tobytes()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)
