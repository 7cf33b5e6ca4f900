"""What sets of nodes do to the payoff of recorded rounds, and the search for the best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.learn.routed.system import Interventions, System
from ssem_jax.protocols.limits import Limits
from ssem_jax.visits import Amount

Sets = Bool[np.ndarray, "sets nodes"]

_SHORTLIST = 48
_WORK, _OVERHEAD = 5e7, 2e4  # visits solved in a search, and the cost of one more solve in visits


@dataclass(frozen=True, eq=False)
class Effects:
    """An effect is what the payoff loses when signals are removed, or gains when they are the only ones."""

    system: System
    weights: Float[np.ndarray, " nodes"]
    rounds: int
    removing: bool

    @cached_property
    def singles(self) -> Interventions:
        return Interventions(self.system.visits, np.eye(len(self.weights), dtype=bool))

    def drive(self, system: System, chosen: Bool[np.ndarray, " nodes"] | bool) -> Amount:
        return system.own * (np.broadcast_to(chosen, len(self.weights))[system.visits.node] != self.removing)

    def by_round(
        self, sets: Interventions, system: System, besides: Bool[np.ndarray, " nodes"] | bool = False
    ) -> Float[np.ndarray, " picks"]:
        changes = sets.changes(system, self.drive(system, besides), self.drive(system, True))
        return sets.by_round(-changes if self.removing else changes, self.weights)

    def gains(self, besides: Bool[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
        """Of choosing each node as well."""
        return self.singles.means(self.by_round(self.singles, self.system, besides), np.ones(self.rounds, int))

    def shortlist(self, limits: Limits, sign: int) -> Sets:
        """Beam search, best first and smaller first among equals. In a small problem the beam holds every set."""
        nodes = limits.n_arms
        is_open, (costs, allowance) = np.asarray(limits.open_arms()), spending(limits)
        width = max(int(_WORK / (limits.choose * (len(self.singles.at) + _OVERHEAD))), 2)
        values: dict[frozenset[int], float] = {frozenset(): 0.0}
        beam = list(values)
        for _ in range(limits.choose):
            wider: dict[frozenset[int], float] = {}
            for chosen in beam:
                mask = np.isin(np.arange(nodes), list(chosen))
                gains = sign * self.gains(mask)
                for node in np.flatnonzero(is_open & ~mask & (costs + costs @ mask <= allowance)).tolist():
                    wider[chosen | {node}] = values[chosen] + gains[node]
            ranked = sorted(wider, key=lambda chosen: -wider[chosen])
            thrifty = sorted(ranked, key=lambda chosen: -wider[chosen] / (costs[list(chosen)].sum() or 1))
            beam = list(dict.fromkeys(chosen for pair in zip(ranked, thrifty, strict=True) for chosen in pair))[:width]
            values |= {chosen: wider[chosen] for chosen in [*ranked[:_SHORTLIST], *beam]}
        largest = max(map(abs, values.values())) or 1
        best = sorted(values, key=lambda chosen: (-round(values[chosen] / largest, 9), len(chosen)))[:_SHORTLIST]
        return np.array([np.isin(np.arange(nodes), list(chosen)) for chosen in best])


def spending(limits: Limits) -> tuple[Float[np.ndarray, " nodes"], float]:
    """The costs, and how much may be spent."""
    return (
        (np.zeros(limits.n_arms), 0.0) if limits.costs is None else (np.asarray(limits.costs), float(limits.allowance))
    )
