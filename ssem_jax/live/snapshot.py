"""A live agent's state, as it follows from its settings and its rounds."""

from dataclasses import dataclass

import numpy as np

from ssem_jax.io.archive import Arrays
from ssem_jax.io.journal import Journal
from ssem_jax.io.live_file import LiveFile
from ssem_jax.live.outliers import STEP, WINDOW, outliers
from ssem_jax.live.programs import Programs
from ssem_jax.live.settings import Settings

_BLOCK = 256  # rounds per call, so that one compiled program serves logs of every length
_CHECKPOINTS = 2  # the states after the last blocks are stored too, so a recent round is corrected at little cost


@dataclass(frozen=True)
class Snapshot:
    """What the file is to hold once `rounds` have taken the place of all from `first` on."""

    programs: Programs
    state: Arrays
    first: int
    rounds: Journal
    replaced: Journal
    states: dict[int, Arrays | None]  # None for one that is stored already

    def __len__(self) -> int:
        return self.first + len(self.rounds)

    @property
    def settings(self) -> Settings:
        return self.programs.settings

    @staticmethod
    def of(file: LiveFile, programs: Programs) -> "Snapshot":
        return Snapshot.revised(file, programs, len(file), file.rounds(0, 0))

    @staticmethod
    def revised(file: LiveFile, programs: Programs, first: int, rounds: Journal, *, afresh: bool = False) -> "Snapshot":
        if first < STEP or file.in_memory:  # the first rounds judge each other, and version 1 judged none
            first, rounds = 0, file.rounds(0, first) + rounds
        rounds = _screened(file, programs.settings, first, rounds)
        replaced = file.rounds(first, len(file))
        unchanged = first + _shared_start(rounds, replaced)
        stored = {count: state for count, state in file.states().items() if count <= unchanged and not afresh}
        state = programs.current(stored[max(stored)]) if stored else None
        if state is None:
            state, stored = programs.fresh, {}
        learned = max(stored, default=0)
        states: dict[int, Arrays | None] = dict.fromkeys(stored)
        lessons = file.rounds(min(learned, first), first) + rounds[max(learned - first, 0) :]
        total = learned + len(lessons)
        worth_keeping = [total, *((total // _BLOCK - back) * _BLOCK for back in range(_CHECKPOINTS))]
        offset = learned
        while learned < total:
            count = min(_BLOCK - learned % _BLOCK, total - learned)
            block = _as_block(lessons[learned - offset : learned - offset + count])
            state = programs.run("learn", state, block, np.int32(learned), np.int32(count))
            learned += count
            if learned in worth_keeping:
                states[learned] = state
        states = {count: states[count] for count in worth_keeping if count in states} or {0: state}
        return Snapshot(programs, state, first, rounds, replaced, states)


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


def _as_block(rounds: Journal) -> Arrays:
    return feedback_fields(rounds[np.minimum(np.arange(_BLOCK), len(rounds) - 1)])


def feedback_fields(rounds: Journal) -> Arrays:
    z, y, context = rounds.counted("z"), rounds.counted("y"), rounds.counted("context")
    seen = ~np.isnan(y) & ~np.isnan(context)
    return {
        "x": rounds.cells["x"],
        "z": z,
        "y": y,
        "seen": seen,
        "seen_z": ~np.isnan(z),
        "context": np.nan_to_num(context),
    }
