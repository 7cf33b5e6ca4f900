"""The sets that a live agent suggests, and the probability of each."""

import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Bool

from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays
from ssem_jax.io.journal import Journal
from ssem_jax.io.live_file import LiveFile
from ssem_jax.live.programs import Programs
from ssem_jax.live.round_ids import round_id
from ssem_jax.live.snapshot import Snapshot
from ssem_jax.protocols.hits import HitCount

Choice = Bool[np.ndarray, " nodes"]

_ATTEMPTS = 8
# Fewer calls than `agent.probability` makes, since an `observe` waits for them.
_HIT_COUNT = HitCount(wanted=8, patience=128, most_calls=8192)


@dataclass(frozen=True)
class Question:
    """What to select in the round after those of `now`."""

    now: Snapshot
    unavailable: Iterable[str] = ()
    context: Mapping[str, float] | None = None
    round: object = None

    def __post_init__(self) -> None:
        # Both are read many times.
        object.__setattr__(self, "unavailable", self.now.settings.spelled(self.unavailable))
        object.__setattr__(self, "round", None if self.round is None else round_id(self.round))

    def choice(self) -> Choice:
        for attempt in range(_ATTEMPTS):
            decision = self._ask(attempt)
            if decision["ok"]:
                return decision["x"]
        raise InputError("the agent's model has no solution, so nothing can be scored; observe more rounds")

    def choices(self, count: int) -> list[Choice]:
        """All different, and led by `choice`."""
        for attempt in range(_ATTEMPTS):
            decisions = self._ask(attempt, count)
            if decisions["ok"].all():
                return list(decisions["x"])
        raise InputError(f"only {decisions['ok'].sum()} different sets were found, not {count}; ask for fewer")

    def probability(self, x: Choice) -> float | None:
        """`None` if it is too small to be found."""
        if self.now.settings.agent_name == "uniform":
            return float(self.now.programs.run("uniform_probability", x, self._available)) or None
        hits = calls = 0
        while _HIT_COUNT.goes_on(hits, calls):
            hits += np.array_equal(self._ask(_ATTEMPTS + calls)["x"], x)
            calls += 1
        return _HIT_COUNT.probability(hits, calls) or None

    def named(self, x: Choice) -> list[str]:
        return list(compress(self.now.settings.nodes, x))

    @property
    def _available(self) -> Choice:
        return ~self.now.settings.mask(self.unavailable) & self.now.settings.active

    def _ask(self, attempt: int, count: int | None = None) -> Arrays:
        now = self.now
        place = [len(now), *([] if self.round is None else [zlib.crc32(str(self.round).encode())]), attempt]
        offsets = None if self.context is None else now.settings.vector("the context", self.context, 0.0)
        # Every question has three places, so that all share one program.
        padded = np.resize(np.array(place, np.uint32), 3)
        return now.programs.run("select", now.state, padded, np.int32(len(place)), offsets, self._available, count)


def own_probability(file: LiveFile, programs: Programs, new: Journal, context: Any) -> dict[str, float | None]:
    """Of the first new round's set, if that is what the agent suggests for it, with or without its id."""
    if not len(new) or new.cells["x"][0].sum() > (programs.settings.choose or np.inf):
        return {}
    now, x = Snapshot.of(file, programs), new.cells["x"][0]
    with suppress(InputError):  # it has no suggestion
        for question in (Question(now, (), context, round) for round in (None, new.ids[0])):
            if np.array_equal(question.choice(), x):
                return {new.ids[0]: question.probability(x)}
    return {}
