"""Visits sorted into steps, each of which a few array operations solve."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg.lapack import dtbtrs

from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.visits import Amount, Index, Visits

# In place of a visit, these index a time of 0, and one that is before any other.
_AT_ONCE = -1
_NEVER = -2


@dataclass(frozen=True, eq=False)
class Dependencies:
    """What each visit waits for, and so the earliest step that can solve it."""

    visits: Visits
    step: Index
    last_input: Index
    earlier: Index  # the input of its target that is listed before it
    follows: Bool[np.ndarray, " visits"]  # its only input is the visit before it, and both are solved in one step

    @staticmethod
    def of(visits: Visits, *, is_straight: bool) -> "Dependencies":
        """Where links are straight, a chain of any length is one linear recurrence, and takes one step."""
        inputs = np.flatnonzero(visits.to >= 0)
        inputs = inputs[np.argsort(visits.to[inputs], kind="stable")]
        is_sibling = np.diff(visits.to[inputs]) == 0
        earlier = np.full(len(visits), _NEVER)
        earlier[inputs[1:][is_sibling]] = inputs[:-1][is_sibling]
        last_input = np.full(len(visits), _AT_ONCE)
        np.maximum.at(last_input, visits.to[inputs], inputs)

        is_next = (last_input >= 0) & (last_input == np.arange(len(visits)) - 1)
        follows = is_straight & is_next & (earlier[last_input] < 0)
        last_input[follows] = _AT_ONCE

        # A chain waits for the inputs of its first visit, and for the input that is listed before its last.
        chain = np.append(np.cumsum(~follows) - 1, [-1, -1])
        waits = zip(chain[last_input[~follows]].tolist(), chain[earlier[~np.roll(follows, -1)]].tolist(), strict=True)
        steps = [-1] * (np.count_nonzero(~follows) + 1)
        for at, (below, beside) in enumerate(waits):
            steps[at] = 1 + max(steps[below], steps[beside])
        return Dependencies(visits, np.array(steps)[chain[:-2]], last_input, earlier, follows)


class Steps:
    """The visits `at`, which are whole rounds and may repeat them, in the order that solves them."""

    def __init__(self, dependencies: Dependencies, at: Int[np.ndarray, " copies"]) -> None:
        step = dependencies.step[at]
        self._order = np.argsort(step, kind="stable").astype(np.int32)
        self._place = np.empty_like(self._order)
        self._place[self._order] = np.arange(len(at))
        self._source = at[self._order].astype(np.int32)
        self._visits = dependencies.visits
        self._follows = dependencies.follows[self._source]
        self._slices = [slice(*edges) for edges in pairwise([0, *np.cumsum(np.bincount(step)).tolist()])]
        self._has_chains = (np.bincount(step, dependencies.follows[at]) > 0).tolist()

        def placed(other: Index) -> Int[np.ndarray, " copies"]:
            other = other[self._source]
            copy = np.where(other < 0, 0, other + self._order - self._source)
            return np.where(other < 0, other, self._place[copy]).astype(np.int32)

        self._last_input = placed(dependencies.last_input)
        self._earlier = placed(dependencies.earlier)
        self._after = placed(dependencies.visits.after)

    def solve(
        self, drive: Float[np.ndarray, "*batch copies"], slope: Amount, bends: Curve, floor: Amount | None = None
    ) -> Float[np.ndarray, "*batch copies"]:
        """Each visit passes on `slope * y + bends(y)`. A `floor` under `y` needs steps that are not straight."""
        y = np.asarray(drive, float).take(self._order, -1)
        start = self._visits.start.take(self._source)
        awaited = self._visits.awaited.take(self._source)
        share = awaited * slope.take(self._source)
        ended = np.empty((*y.shape[:-1], y.shape[-1] + 2))
        ended[..., _AT_ONCE] = 0
        ended[..., _NEVER] = -np.inf
        for at, has_chains in zip(self._slices, self._has_chains, strict=True):
            now = y[..., at]
            now += ended.take(self._last_input[at], -1)
            if has_chains:
                now[...] = _along_chains(now, self._follows[at], start[at], share[at])
            if floor is not None:
                np.maximum(now, floor.take(self._source[at]), out=now)
            ends = ended.take(self._after[at], -1)
            ends += start[at]
            ends += share[at] * now
            if bends.form:
                ends += awaited[at] * bends(now)
            np.maximum(ended.take(self._earlier[at], -1), ends, out=ended[..., at])
        return y.take(self._place, -1)


def _along_chains(
    own: Float[np.ndarray, "*batch visits"], follows: Bool[np.ndarray, " visits"], start: Amount, share: Amount
) -> Float[np.ndarray, "*batch visits"]:
    """A visit that `follows` gains `start + share * y` of the one before it: a bidiagonal system."""
    known = own.copy()
    known[..., 1:] += follows[1:] * start[:-1]
    bands = np.zeros((2, len(follows)), order="F")
    bands[1, :-1] = follows[1:] * -share[:-1]
    solved, _ = dtbtrs(bands, np.atleast_2d(known).T, uplo="L", diag="U", overwrite_b=True)
    return solved.T.reshape(own.shape)
