"""What else the visits of two logs show: how often a node is called, its errors, and the wires of its calls.

A starved service is slow to make all of its calls, so its change is also tried together with their wire times. The time
of a service that has stopped writing spans passes for its caller's own, so a rise of that size proves nothing there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ssem_jax.analysis.change.aspects import Aspect, Both, level_aspect, recorded, usual_size
from ssem_jax.analysis.target import PerNode
from ssem_jax.learn.routed.fit import link_keys
from ssem_jax.learn.stepwise.table import Grid, filled, means
from ssem_jax.visits import Visits

Shape = tuple[int, int]


def call_rates(visits: Both[Visits], shapes: Both[Shape], *, per_caller: bool) -> Both[Grid]:
    """Per call of its callers, or else per round. So what an often called service calls in turn has not changed."""
    counts = Both(
        *(filled(each.sums(np.ones(len(each)), shape), 0.0) for each, shape in zip(visits, shapes, strict=True))
    )
    if not per_caller:
        return counts
    nodes = shapes.now[1]
    before, now = (
        np.bincount(link_keys(each, nodes)[each.to >= 0], minlength=nodes**2).reshape(nodes, nodes).T for each in visits
    )
    # A caller counts by how often it used to call, or else another mix of callers would pass for a change.
    visited = np.maximum(counts.baseline.sum(0), 1)
    usual = np.maximum(before.sum(0), 1) / np.maximum(visited @ (before > 0), 1)
    worth = np.where(before > 0, before / visited[:, None] / usual, now > 0)
    return Both(*(part / np.where(part @ worth > 0, part @ worth, np.nan) for part in counts))


def unreported_time(visits: Visits, lost: PerNode) -> PerNode:
    """Per call of each node, its wait for the share of each callee's calls that is `lost`.

    A callee that stops writing spans is still waited for, and that time then passes for its caller's own.
    """
    called = np.flatnonzero(visits.to >= 0)
    waits = (lost[visits.node] * visits.awaited * visits.y)[called]
    calls = np.bincount(visits.node, minlength=len(lost))
    return np.bincount(visits.node[visits.to[called]], waits, len(lost)) / np.maximum(calls, 1)


def own_errors(visits: Visits, shape: Shape) -> Grid:
    """The share of a node's calls that fail while none of their own calls does."""
    was_failed = np.bincount(visits.to[visits.failed & (visits.to >= 0)], minlength=len(visits)) > 0
    return visits.means((visits.failed & ~was_failed).astype(float), shape)


@dataclass(frozen=True, eq=False)
class Wires:
    """The time that calls spend between a caller and a callee. It counts as the callee's, but may be either's doing."""

    callee: Int[np.ndarray, " links"]
    caller: Int[np.ndarray, " links"]
    times: Both[Float[np.ndarray, "rounds links"]]
    scales: Float[np.ndarray, " links"]

    @staticmethod
    def of(visits: Both[Visits], own: Both[Grid]) -> "Wires":
        nodes = own.now.shape[1]
        keys = _links(visits, nodes)
        times = [
            each.means(each.wire, (len(grid), len(keys) + 1), np.searchsorted(keys, link_keys(each, nodes), "right"))
            for each, grid in zip(visits, own, strict=True)
        ]
        callee, caller = np.divmod(keys, nodes)
        scales = np.array([usual_size(recorded(own, node)) for node in range(nodes)])
        return Wires(callee, caller, Both(*(part[:, 1:] for part in times)), scales[callee])

    def aspects(self) -> Iterator[Aspect]:
        """One for each link, under the number of the link."""
        for link, scale in enumerate(self.scales):
            yield level_aspect(link, recorded(self.times, link), scale)

    def with_calls(self, own: PerNode, wires: Float[np.ndarray, " links"]) -> PerNode:
        """A starved service is also slow to make its calls. One slow link is its callee's, so the worst is left out."""
        together = np.zeros(len(own))
        for node in np.unique(self.caller):
            made = wires[self.caller == node]
            if len(made) > 1:
                together[node] = abs(own[node] + made.sum() - made[np.abs(made).argmax()]) / np.sqrt(len(made))
        return together

    def common(self, wires: Float[np.ndarray, " links"], nodes: int) -> PerNode:
        """For each callee, the slowing that most links of its callers have."""
        common = np.zeros(nodes)
        for node in np.flatnonzero(np.bincount(self.caller, minlength=nodes) > 1):
            common[node] = max(np.quantile(wires[self.caller == node], 0.5, method="lower"), 0)
        return np.bincount(self.callee, self._uses * common[self.caller], nodes) / np.maximum(self._uses_of(nodes), 1)

    def made_by(self, effects: PerNode, own_change: PerNode) -> PerNode:
        """For each caller, the part of its callees' `effects` that arose on its wires."""
        nodes = len(effects)
        longer = (means(self.times.now) - means(self.times.baseline)) * self._uses
        whole = (own_change * self._uses_of(nodes))[self.callee]
        part = np.clip(np.divide(longer, whole, out=np.zeros(len(whole)), where=whole > 0), 0, 1)
        return np.bincount(self.caller, part * effects[self.callee], nodes)

    @cached_property
    def _uses(self) -> Int[np.ndarray, " links"]:
        """The new rounds that use each link."""
        return np.isfinite(self.times.now).sum(0)

    def _uses_of(self, nodes: int) -> PerNode:
        """Those of all the links to each callee."""
        return np.bincount(self.callee, self._uses, nodes)


def _links(visits: Both[Visits], nodes: int) -> Int[np.ndarray, " links"]:
    return np.unique(np.concatenate([link_keys(each, nodes)[each.to >= 0] for each in visits]))
