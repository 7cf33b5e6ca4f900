"""Rounds as a user sends them, and how they join those that are stored."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ssem_jax.errors import InputError
from ssem_jax.io.journal import Journal
from ssem_jax.io.live_file import LiveFile
from ssem_jax.live.round_ids import as_version_1, precedes, round_id, shortest, stored_positions
from ssem_jax.live.settings import Settings
from ssem_jax.names import by_name

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log

Cells = Shaped[np.ndarray, "rounds nodes"]

_NO_Z = "this agent needs z, what each selected node put in; the default agent learns from y alone"
_NO_CHOICE = "without z, say which nodes were selected: give a selected column, or selected= in Python"
_ONLY_PAYOFFS = (
    "the log has one reward for several actions, and a live agent learns from each node's own value; "
    "give a reward for each action, or ask the log itself with `ssem evaluate LOG`"
)
_NO_Y = "the log has new rounds and no y; add it, or name its column with --column y=NAME"


class Change(NamedTuple):
    """`rounds` take the place of all from `first` on."""

    first: int
    rounds: Journal
    new: int = 0
    amended: int = 0
    notes: tuple[str, ...] = ()
    probabilities: dict[str, float | None] | None = None  # of the new rounds' sets


@dataclass(frozen=True)
class Delivery:
    """What a delivery leaves unsaid is never at odds with a stored round."""

    settings: Settings
    rounds: Journal
    says_selected: bool
    says_context: bool
    unfit_as_new: str | None = None
    of_trips: bool = False
    as_typed: str | None = None  # the id of a single round, as versions up to 3 stored it
    probabilities: Float[np.ndarray, " rounds"] | None = None

    @staticmethod
    def of_round(settings: Settings, round: object, z: Any, y: Any, selected: Any, context: Any) -> "Delivery":
        rounds = Journal.blank([round_id(round)], len(settings.nodes))
        x = settings.mask(list(by_name("z", z)) if selected is None else selected)
        rounds.cells["x"] = ~x if selected is None and settings.question == "fix" else x
        rounds.cells["z"], rounds.cells["y"] = settings.vector("z", z, np.nan), settings.vector("y", y, np.nan)
        rounds.cells["context"] = settings.vector("the context", context, 0.0)
        unfit = None if z is not None else _NO_Z if settings.needs_z else _NO_CHOICE if selected is None else None
        return Delivery(settings, rounds, selected is not None, context is not None, unfit, as_typed=str(round))

    @staticmethod
    def of_log(settings: Settings, log: "Log", context: Any, *, migrated: bool = False) -> "Delivery":
        if log.payoff is not None:
            raise InputError(_ONLY_PAYOFFS)
        # Version 1 read the node 1.0 as 1.
        names = [re.sub(r"^(-?\d+)[.,]0$", r"\1", n) if migrated and not settings.knows(n) else n for n in log.nodes]
        columns = [settings.column(name) for name in names]
        rounds = Journal.blank([shortest(str(name)) for name in log.rounds], len(settings.nodes))
        cells = rounds.cells
        cells["z"][:, columns], cells["y"][:, columns] = np.nan if log.z is None else log.z, log.y
        cells["context"] = settings.vector("the context", context, 0.0)
        if log.has_selected:
            cells["x"][:, columns] = log.selected
        elif settings.question == "source":  # every node put its signal in
            cells["x"] = settings.active | ~np.isnan(cells["z"])
        unfit = _NO_Z if log.z is None and settings.needs_z else _NO_Y if np.isnan(log.y).all() else None
        return Delivery(
            settings,
            rounds,
            log.has_selected,
            context is not None,
            unfit,
            bool(log.links),
            probabilities=log.probability,
        )

    def observed(self, file: LiveFile) -> Change:
        """Add the rounds that are new, and fill the gaps of the others. A stored value is never changed."""
        positions = self._positions(file)
        again, new = np.flatnonzero(positions >= 0), self.rounds[np.flatnonzero(positions < 0)]
        stored = _stored(file, positions[again])
        for name, differs in self._differences(stored, again).items():
            for row, node in np.argwhere(differs)[:1]:
                was, now = (f"{cells[name][node]:.10g}" for cells in (stored[row], self.rounds.cells[again[row]]))
                raise InputError(
                    f"round {self.rounds.ids[again[row]]!r} was already observed with other values "
                    f"({'selected' if name == 'x' else name} of {self.settings.nodes[node]!r} was {was}, not {now}), "
                    "so nothing was stored; give a new round an id of its own, or change this one with `ssem correct`"
                )
        if len(new) and self.unfit_as_new:
            raise InputError(self.unfit_as_new)
        notes = self._check_order(file, new.ids) if self.settings.lags else ()
        change = _amended(file, positions[again], stored, self._merged(stored, again, overwrite=False))
        new = Journal(new.ids, self._with_silent_zeros(new.cells))
        given = () if self.probabilities is None else zip(new.ids, self.probabilities[positions < 0], strict=True)
        probabilities: dict[str, float | None] = {round: float(p) for round, p in given if p > 0}
        return change._replace(rounds=change.rounds + new, new=len(new), notes=notes, probabilities=probabilities)

    def corrected(self, file: LiveFile, *, trusted: bool) -> Change:
        positions = self._positions(file)
        for row in np.flatnonzero(positions < 0)[:1]:
            raise never_observed(self.rounds.ids[row])
        stored = _stored(file, positions)
        merged = self._merged(stored, np.arange(len(positions)), overwrite=True)
        merged["trusted"][_has_values(self.rounds.cells)] = trusted
        return _amended(file, positions, stored, merged)

    def _positions(self, file: LiveFile) -> Int[np.ndarray, " rounds"]:
        """-1 for a round that is new."""
        found = [next(iter(each), None) for each in stored_positions(file, self.rounds.ids)]
        if self.as_typed is not None and (position := file.position(self.as_typed)) is not None:
            found = [position]
        for row in [row for row, position in enumerate(found) if position is None and file.header["migrated"]]:
            old = file.position(as_version_1(self.rounds.ids[row]))
            if old is not None and old < file.header["migrated"]:
                differences = self._differences(file.rounds(old, old + 1).cells, np.array([row]))
                found[row] = None if np.any(list(differences.values())) else old
        return np.array([-1 if position is None else position for position in found], int)

    def _differences(self, stored: Cells, rows: Int[np.ndarray, " rounds"]) -> dict[str, Bool[np.ndarray, "..."]]:
        sent, present = self.rounds.cells[rows], ~self._is_absent(stored)
        differs = {
            name: np.abs(stored[name] - sent[name]) > 1e-6 * np.abs(sent[name]) for name in ("z", "y", "context")
        }
        return {
            "x": (stored["x"] != sent["x"]) & present & _has_values(sent) & self.says_selected,
            "z": differs["z"] & present,
            "y": differs["y"],
            "context": differs["context"] & present.any(1, keepdims=True) & self.says_context,
        }

    def _merged(self, stored: Cells, rows: Int[np.ndarray, " rounds"], *, overwrite: bool) -> Cells:
        sent, merged, absent = self.rounds.cells[rows], stored.copy(), self._is_absent(stored)
        takes_x = _has_values(sent) & (absent | overwrite) if self.says_selected else absent & ~np.isnan(sent["z"])
        merged["x"] = np.where(takes_x, sent["x"], stored["x"])
        merged["z"][(absent & _has_values(sent)) | (merged["x"] != stored["x"])] = np.nan
        for name in ("z", "y"):
            taken = ~np.isnan(sent[name]) & (np.isnan(merged[name]) | overwrite)
            merged[name][taken] = sent[name][taken]
        takes_context = (absent.all(1) | overwrite) & self.says_context
        merged["context"][takes_context] = sent["context"][takes_context]
        return self._with_silent_zeros(merged, where=_has_values(sent))

    def _with_silent_zeros(self, cells: Cells, where: Any = True) -> Cells:
        """A node that put nothing in has z = 0, whether its cell says so or is empty."""
        cells["z"][self._is_silent(cells) & np.isnan(cells["z"]) & where] = 0
        return cells

    def _is_silent(self, cells: Cells) -> Bool[np.ndarray, "rounds nodes"]:
        return cells["x"] == (self.settings.question == "fix")

    def _is_absent(self, cells: Cells) -> Bool[np.ndarray, "rounds nodes"]:
        return np.isnan(cells["y"]) & (np.isnan(cells["z"]) | ((cells["z"] == 0) & self._is_silent(cells)))

    def _check_order(self, file: LiveFile, ids: tuple[str, ...]) -> tuple[str, ...]:
        last = file.rounds(max(len(file) - 1, 0), len(file)).ids
        if last and ids and precedes(ids[0], last[0], times_only=self.of_trips):
            raise InputError(
                f"round {ids[0]!r} comes before {last[0]!r}, which is stored, and with lags rounds must come in order; "
                "nothing was stored, so leave it out, or `ssem retract` the later ones and send all again"
            )
        if not self.of_trips and any(not re.search(r"\d", "".join(pair)) for pair in pairwise(ids)):
            return ("The rounds' ids show no order, so lags follow the alphabet; number the rounds if that is wrong.",)
        return ()


def retracted(file: LiveFile, ids: Sequence[object], *, keep_places: bool) -> Change:
    """With `keep_places`, a round that others follow stays as an empty one, so that their lags do not shift."""
    positions: set[int] = set()
    for id_ in ids:
        as_typed, as_read = stored_positions(file, [str(id_), round_id(id_)])
        if not as_typed + as_read:
            raise never_observed(str(id_))
        positions.update(as_typed + as_read)
    first = min(positions, default=len(file))
    rounds = file.rounds(first, len(file))
    gone = np.isin(np.arange(first, len(file)), list(positions))
    if keep_places:
        rounds.cells[gone] = Journal.blank(["-"], rounds.cells.shape[1]).cells
        gone = np.logical_and.accumulate(gone[::-1])[::-1]
    return Change(first, rounds[np.flatnonzero(~gone)], amended=len(positions))


def never_observed(id_: str) -> InputError:
    return InputError(f"round {id_!r} was never observed, so nothing was changed; check its id, or use `ssem observe`")


def _has_values(cells: Cells) -> Bool[np.ndarray, "rounds nodes"]:
    return ~np.isnan(cells["z"]) | ~np.isnan(cells["y"])


def _stored(file: LiveFile, positions: Int[np.ndarray, " rounds"]) -> Cells:
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    found = [file.rounds(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
    return np.concatenate([rounds.cells for rounds in found or [file.rounds(0, 0)]])


def _amended(file: LiveFile, positions: Int[np.ndarray, " rounds"], stored: Cells, merged: Cells) -> Change:
    changed = (stored.view(np.uint8) != merged.view(np.uint8)).any(1)
    first = int(positions[changed].min(initial=len(file)))
    rounds = file.rounds(first, len(file))
    rounds.cells[positions[changed] - first] = merged[changed]
    return Change(first, rounds, amended=int(changed.sum()))
