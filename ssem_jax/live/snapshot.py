"""The content of a live agent's file: its settings, its journal, and the state that follows from them."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.io.live_file import read_live_file, write_live_file
from ssem_jax.io.states import from_arrays, to_arrays
from ssem_jax.live.journal import COLUMNS, Journal
from ssem_jax.live.settings import Settings
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Agent

Seed = UInt32[ArrayLike, ""]
Count = Int[ArrayLike, ""]

_BLOCK = 256  # rounds per call, so that one compiled program serves logs of every length
_INIT, _UPDATE, SELECT = range(3)


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    journal: Journal
    agent: Agent
    state: Any

    @staticmethod
    def replayed(settings: Settings, journal: Journal) -> "Snapshot":
        agent = settings.build()
        fresh = _fresh(agent, np.uint32(settings.seed))
        return Snapshot(settings, Journal.blank((), len(settings.nodes)), agent, fresh).taught(journal)

    @staticmethod
    def read(path: Path) -> "Snapshot":
        header, arrays = read_live_file(path)
        settings = Settings(**header["settings"])
        journal = Journal(tuple(header["rounds"]), *(arrays.pop(name) for name in COLUMNS))
        agent = settings.build()
        try:
            return Snapshot(
                settings, journal, agent, from_arrays(arrays, jax.eval_shape(lambda: _fresh(agent, np.uint32(0))))
            )
        except InputError:  # another release laid the state out differently
            return Snapshot.replayed(settings, journal)

    def write(self, path: Path, suggestion: list[str] | None = None) -> None:
        header = {"settings": asdict(self.settings), "rounds": self.journal.ids}
        arrays = {name: getattr(self.journal, name) for name in COLUMNS} | to_arrays(self.state)
        write_live_file(path, header, arrays, suggestion)

    def taught(self, rounds: Journal) -> "Snapshot":
        # A node that put nothing in has z = 0, whether its cell says so or is empty.
        silent = (rounds.x == (self.settings.question == "fix")) & np.isnan(rounds.z)
        journal, state = self.journal.extended(replace(rounds, z=np.where(silent, 0, rounds.z))), self.state
        for first in range(len(self.journal), len(journal), _BLOCK):
            rows = np.minimum(first + np.arange(_BLOCK), len(journal) - 1)
            x, z, y, context = (getattr(journal, name)[rows] for name in COLUMNS)
            block = Feedback(x, z, y, seen=~np.isnan(y), seen_z=~np.isnan(z), context=context)
            count = min(_BLOCK, len(journal) - first)
            state = _learn(self.agent, state, np.uint32(self.settings.seed), block, np.int32(first), np.int32(count))
        return Snapshot(self.settings, journal, self.agent, state)


def stream(seed: Seed, purpose: int) -> PRNGKeyArray:
    """Keys depend on the seed and the round alone, so any process makes the same choices."""
    return jax.random.fold_in(jax.random.key(seed), purpose)


@compiled
def _fresh(agent: Agent, seed: Seed) -> Any:
    return agent.init(stream(seed, _INIT))


@compiled
def _learn(agent: Agent, state: Any, seed: Seed, block: Feedback, first: Count, count: Count) -> Any:
    key = stream(seed, _UPDATE)

    def update(row: Array, state: Any) -> Any:
        return agent.update(jax.random.fold_in(key, first + row), state, jax.tree.map(lambda x: x[row], block))[0]

    return jax.lax.fori_loop(0, count, update, state)
