"""What reading a log gives."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, SupportsInt

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ssem_jax.visits import Visits

if TYPE_CHECKING:
    from ssem_jax.model.feedback import Feedback

Labels = Shaped[np.ndarray, " rounds"]  # each is a str, or None for a blank


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """A log as arrays of rounds by nodes. NaN means missing."""

    nodes: tuple[str, ...]
    rounds: tuple[str, ...] = field(repr=False)
    y: Float[np.ndarray, "rounds nodes"]
    z: Float[np.ndarray, "rounds nodes"] | None
    selected: Bool[np.ndarray, "rounds nodes"]
    has_selected: bool
    hour: Float[np.ndarray, " rounds"] | None
    traffic: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"] | None
    links: tuple[tuple[str, str], ...] | None
    order: tuple[str, ...] | None
    unit: str
    left_out: dict[str, int]
    notes: tuple[str, ...]
    visits: Visits | None = field(default=None, repr=False)
    root: str | None = None
    time: Float[np.ndarray, " rounds"] | None = field(default=None, repr=False)  # seconds since 1970, on its own clock
    utc_offset: Float[np.ndarray, " rounds"] | None = field(default=None, repr=False)  # of that clock, in seconds
    labels: dict[str, Labels] = field(default_factory=dict, repr=False)
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    probability: Float[np.ndarray, " rounds"] | None = field(default=None, repr=False)  # of each round's decision
    payoff: Float[np.ndarray, " rounds"] | None = field(default=None, repr=False)  # in place of y, of several actions

    def at(self, nodes: Sequence[str]) -> "Log":
        """With these nodes, in this order. One that it lacks is never recorded, and one left out loses the visits."""
        place = {name: at for at, name in enumerate(self.nodes)}
        columns = [place.get(name, -1) for name in nodes]

        def picked(values: Any, blank: float) -> Any:
            return None if values is None else np.insert(values, len(place), blank, -1)[..., columns]

        visits = None
        if self.visits is not None and place.keys() <= set(nodes):
            visits = replace(self.visits, node=np.array([nodes.index(name) for name in place])[self.visits.node])
        return replace(
            self,
            nodes=tuple(nodes),
            y=picked(self.y, np.nan),
            z=picked(self.z, np.nan),
            selected=picked(self.selected, True),
            traffic=picked(self.traffic, 0),
            weights=picked(self.weights, 0),
            links=self.links and tuple(link for link in self.links if set(link) <= set(nodes)),
            order=self.order and tuple(name for name in self.order if name in nodes),
            visits=visits,
            levels={name: levels for name, levels in self.levels.items() if name in nodes},
        )

    def take(self, rounds: Int[np.ndarray, " picked"]) -> "Log":
        """With these rounds, by their places. The nodes, links and notes stay those of the whole log."""
        rounds = np.arange(len(self.rounds))[np.asarray(rounds) if len(rounds) else slice(0)]
        of_rounds = ("y", "z", "selected", "hour", "time", "utc_offset", "probability", "payoff")
        arrays = {name: getattr(self, name) for name in of_rounds}
        visits = None if self.visits is None else self.visits.take(rounds)
        traffic = self.traffic
        if visits is not None and self.root is not None:
            traffic = np.bincount(visits.node, minlength=len(self.nodes)).astype(float)
        elif (traffic > 1).any():  # recorded stops; a plain log has ones
            seen = np.isfinite(self.y)
            traffic = traffic * seen[rounds].sum(0) / np.maximum(seen.sum(0), 1)
        return replace(
            self,
            rounds=tuple(self.rounds[at] for at in rounds),
            traffic=traffic,
            visits=visits,
            labels={name: column[rounds] for name, column in self.labels.items()},
            **{name: values[rounds] for name, values in arrays.items() if values is not None},
        )

    def feedback(self) -> "Feedback":
        """The table that `ssem.fit` takes. `x` is `selected`, so the task's `wiring` should not be `removing`."""
        from ssem_jax.model.feedback import Feedback  # reading a log needs no JAX

        if self.payoff is not None:
            return Feedback(self.selected, payoff=self.payoff, arrived=np.isfinite(self.payoff))
        if self.z is None:
            return Feedback(self.selected, y=self.y, seen=np.isfinite(self.y))
        return Feedback(self.selected, self.z, self.y, seen=np.isfinite(self.y), seen_z=np.isfinite(self.z))


def remarks(left_out: Mapping[str, int], notes: Iterable[str]) -> list[str]:
    """The lines that every command prints about the log it read."""
    return [*(f"Left out ({count:,}): {reason}" for reason, count in left_out.items()), *(f"Note: {n}" for n in notes)]


@dataclass
class Findings:
    """What was left out, and what the user should know, gathered while reading."""

    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def count(self, reason: str, amount: SupportsInt) -> None:
        if amount:
            self.left_out[reason] += int(amount)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
