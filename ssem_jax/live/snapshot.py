"""A live agent's state, as it follows from its settings and its rounds."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays
from ssem_jax.io.journal import Journal
from ssem_jax.io.live_file import LiveFile
from ssem_jax.io.states import from_arrays, has_old_posterior, to_arrays
from ssem_jax.live.outliers import STEP, WINDOW, outliers
from ssem_jax.live.settings import Settings
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Agent

Seed = UInt32[ArrayLike, ""]
Count = Int[ArrayLike, ""]

_BLOCK = 256  # rounds per call, so that one compiled program serves logs of every length
_CHECKPOINTS = 2  # the states after the last blocks are stored too, so a recent round is corrected at little cost
_INIT, _UPDATE, SELECT = range(3)


@dataclass(frozen=True)
class Snapshot:
    """What the file is to hold once `rounds` have taken the place of all from `first` on."""

    settings: Settings
    agent: Agent
    state: Any
    first: int
    rounds: Journal
    replaced: Journal
    states: dict[int, Arrays | None]  # None for one that is stored already

    def __len__(self) -> int:
        return self.first + len(self.rounds)

    @staticmethod
    def of(file: LiveFile) -> "Snapshot":
        return Snapshot.revised(file, Settings(**file.header["settings"]), len(file), file.rounds(0, 0))

    @staticmethod
    def revised(file: LiveFile, settings: Settings, first: int, rounds: Journal, *, afresh: bool = False) -> "Snapshot":
        if first < STEP or file.in_memory:  # the first rounds judge each other, and version 1 judged none
            first, rounds = 0, file.rounds(0, first) + rounds
        rounds, replaced = _screened(file, settings, first, rounds), file.rounds(first, len(file))
        unchanged = first + _shared_start(rounds, replaced)
        agent, seed = settings.build(), np.uint32(settings.seed)
        stored = {count: state for count, state in file.states().items() if count <= unchanged and not afresh}
        learned, state, states = 0, None, dict[int, Arrays | None]()
        if stored and not has_old_posterior(stored[max(stored)]):
            with suppress(InputError):  # another release laid the state out differently
                state = from_arrays(stored[max(stored)], jax.eval_shape(lambda: _fresh(agent, np.uint32(0))))
                learned, states = max(stored), dict.fromkeys(stored)
        state = _fresh(agent, seed) if state is None else state
        lessons = file.rounds(min(learned, first), first) + rounds[max(learned - first, 0) :]
        total = learned + len(lessons)
        worth_keeping = [total, *((total // _BLOCK - back) * _BLOCK for back in range(_CHECKPOINTS))]
        offset = learned
        while learned < total:
            count = min(_BLOCK - learned % _BLOCK, total - learned)
            block = _as_block(lessons[learned - offset : learned - offset + count])
            state = _learn(agent, state, seed, block, np.int32(learned), np.int32(count))
            learned += count
            if learned in worth_keeping:
                states[learned] = to_arrays(state)
        states = {count: states[count] for count in worth_keeping if count in states} or {0: to_arrays(state)}
        return Snapshot(settings, agent, state, first, rounds, replaced, states)


def stream(seed: Seed, purpose: int) -> PRNGKeyArray:
    """Keys depend on the seed and the round alone, so any process makes the same choices."""
    return jax.random.fold_in(jax.random.key(seed), purpose)


def _screened(file: LiveFile, settings: Settings, first: int, rounds: Journal) -> Journal:
    before = file.rounds(max(first // STEP * STEP - WINDOW, 0), first)
    both = before + rounds
    both.cells["set_aside"][len(before) :] = outliers(
        both.cells, len(before), removing=settings.question == "fix", lags=settings.lags
    )
    return both[len(before) :]


def _shared_start(ours: Journal, theirs: Journal) -> int:
    count = min(len(ours), len(theirs))
    differs = (ours.cells[:count].view(np.uint8) != theirs.cells[:count].view(np.uint8)).any(1)
    return int(np.append(differs, True).argmax())


def _as_block(rounds: Journal) -> Feedback:
    return as_feedback(rounds[np.minimum(np.arange(_BLOCK), len(rounds) - 1)])


def as_feedback(rounds: Journal) -> Feedback:
    z, y, context = rounds.counted("z"), rounds.counted("y"), rounds.counted("context")
    seen = ~np.isnan(y) & ~np.isnan(context)
    return Feedback(rounds.cells["x"], z, y, seen=seen, seen_z=~np.isnan(z), context=np.nan_to_num(context))


@compiled
def _fresh(agent: Agent, seed: Seed) -> Any:
    return agent.init(stream(seed, _INIT))


@compiled
def _learn(agent: Agent, state: Any, seed: Seed, block: Feedback, first: Count, count: Count) -> Any:
    key = stream(seed, _UPDATE)

    def update(row: Array, state: Any) -> Any:
        return agent.update(jax.random.fold_in(key, first + row), state, jax.tree.map(lambda x: x[row], block))[0]

    return jax.lax.fori_loop(0, count, update, state)
