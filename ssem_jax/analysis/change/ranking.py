"""The order of the nodes: by the size of their change and, where there is a target, by how much of it they explain."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from ssem_jax.analysis.change.aspects import CLEAR, LAW, Both, discounted, level_aspect, recorded, usual_size
from ssem_jax.analysis.change.noticing import Notice
from ssem_jax.analysis.change.shares import Shares
from ssem_jax.analysis.fits.protocol import Rounds
from ssem_jax.analysis.target import PerNode

Flags = Bool[np.ndarray, " nodes"]

_FULL_PART = 0.4  # of the largest effect: a node with this much keeps its whole score
_LEAST_PART = 0.1  # and one with less has no effect to speak of


@dataclass(frozen=True, eq=False)
class Ranking:
    score: PerNode
    order: list[int]
    matters: Flags  # to the target; all do where there is none
    by_calls: Flags  # its change shows most in the time that its calls spend on the wire


def rank(logs: Both[Rounds], found: Notice, shares: Shares, is_derived: Flags, *, for_target: bool) -> Ranking:
    law, by_calls = _size_of_law(found)
    if is_derived.any() and logs.now.visits is None:
        seen = np.isfinite(logs.now.y).mean(0)
        law = np.where(is_derived, seen * law + _downstream(logs, shares), law)
    nothing = np.zeros(len(law))
    errors, calls, reporting = (np.abs(found.size.get(name, nothing)) for name in ("errors", "calls", "reporting"))
    size = np.max([law, errors, calls, reporting], axis=0)
    score = size
    matters = np.ones(len(law), bool)
    if for_target:
        toward, either_way = _parts(logs, found, shares, by_calls)
        matters = (either_way >= _LEAST_PART) | found.has_changed("errors")
        # With nothing to explain, noise at a node that matters must not come before a real change at one that does not.
        if found.target_changed or (matters & (found.strongest() > CLEAR)).any():
            score = np.maximum(np.maximum(law, calls) * np.minimum(toward / _FULL_PART, 1) ** 2, errors)
        if not (found.target_moved or found.target_changed):  # a slope from the new rounds takes up their noise too
            could_be_noise = np.abs(shares.effects[0]) < 2 * (shares.doubt.effect - shares.doubt.along_clear_edges)
            matters &= ~could_be_noise
    return Ranking(score, np.lexsort((-size, -score)).tolist(), matters, by_calls)


def _size_of_law(found: Notice) -> tuple[PerNode, Flags]:
    """What all the wires of a caller have in common is its doing, and not its callees'."""
    own = np.max([np.abs(found.size[name]) for name in LAW], axis=0)
    with_calls = found.size.get("wires", np.zeros(len(own)))
    by_calls = with_calls > own
    return np.where(by_calls, with_calls, np.maximum(own - found.common, 0)), by_calls


def _downstream(logs: Both[Rounds], shares: Shares) -> PerNode:
    """An unexplained signal may come from a missing link. A real change shows again in the nodes that it feeds."""
    y = Both(*(rounds.y for rounds in logs))
    columns = [recorded(y, node) for node in range(y.now.shape[1])]
    shifts = np.abs(discounted([level_aspect(node, each, usual_size(each)) for node, each in enumerate(columns)]))
    parts = np.abs(shares.losses.at_nodes)
    parts = parts / np.maximum(parts.sum(0), 1e-300) * ~np.eye(len(parts), dtype=bool)
    return parts @ (np.isfinite(y.now).mean(0) * shifts)


def _parts(logs: Both[Rounds], found: Notice, shares: Shares, by_calls: Flags) -> tuple[PerNode, PerNode]:
    """Each effect against the largest: in the direction in which the target moved, and in either direction."""
    effects = np.nan_to_num(shares.effects[0])
    # A wider spread has no effect on a mean, but it has on each round.
    either_way = np.abs(shares.losses.payoff).mean(0) if shares.quantile is None else np.abs(effects)
    toward = np.maximum(np.sign(shares.change[0]) * effects, 0) if found.target_moved else either_way
    # Only an edge that the baseline shows gets the benefit of the doubt, or any bystander that moved far would.
    parts = np.array([toward, either_way]) + shares.doubt.along_clear_edges
    if found.wires is not None:
        own_change = np.nan_to_num(shares.own_change[0])
        parts += by_calls * np.array([found.wires.made_by(part, own_change) for part in parts])
    if logs.now.visits is not None and shares.quantile is None:  # a rare service can ruin all the rounds that need it
        parts /= np.maximum(np.isfinite(logs.now.y).mean(0), 1e-9)
    least = 0 if found.target_moved else logs.baseline.payoff.std() / 2
    toward, either_way = parts / np.maximum(parts.max(1, keepdims=True), least or 1e-300)
    return toward, either_way
