"""Nodes whose inputs do not add up: a maximum, a curve of their sum, or products of pairs.

Each term has a role. The terms that a node pools are summed, or the largest of their edges is taken. Its outer terms
are curves of that pool. Outer terms and all others are added to the node.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.errors import InputError, unknown

SUMMED, MAXIMISED, OUTER, ADDED = range(4)  # in the order of solving

Roles = Int[Array, " terms"]
Curve = Mapping[str, Any]

CURVE_DEFAULTS = {"kind": "linear", "weight": 1.0, "shift": 0.0, "scale": 1.0, "low": -np.inf, "high": np.inf}


def roles_of(
    n_nodes: int,
    target: Int[np.ndarray, " terms"],
    partner: Int[np.ndarray, " terms"],
    direct: Bool[np.ndarray, " terms"],
    maximum: Sequence[int],
    curves: Mapping[int, Curve | Sequence[Curve]],
) -> tuple[list[int], list[tuple[int, Curve]]]:
    """The role of each term that a user gave, and the outer terms with their nodes. A plain maximum gets a line."""
    pooling = [*dict.fromkeys([*map(int, maximum), *map(int, curves)])]
    pooled = np.isin(target, pooling) & (partner < 0) & ~direct
    outer: list[tuple[int, Curve]] = []
    for node in pooling:
        if not 0 <= node < n_nodes:
            raise InputError(f"a maximum or a curve names a node outside 0 to {n_nodes - 1}")
        if node not in target[pooled]:
            raise InputError(f"node {node} has a maximum or a curve, but no edge to take it of; add one")
        given = curves.get(node, ())
        for curve in [given] if isinstance(given, Mapping | str) else list(given) or [{}]:
            curve = {"kind": curve} if isinstance(curve, str) else curve
            for name in curve.keys() - CURVE_DEFAULTS.keys():
                raise unknown("field of a curve", name, CURVE_DEFAULTS)
            outer.append((node, {**CURVE_DEFAULTS, **curve}))
    roles = np.where(pooled, np.where(np.isin(target, maximum), MAXIMISED, SUMMED), ADDED)
    return [*roles.tolist(), *[OUTER] * len(outer)], outer


def opens(*keys: Int[Array, " terms"]) -> Bool[Array, " terms"]:
    """Where a run of equal keys starts."""
    stacked = jnp.stack(keys)
    return jnp.concatenate([jnp.ones(1, bool), (stacked[:, 1:] != stacked[:, :-1]).any(0)])


def pools(
    values: Float[Array, "terms *batch"], source: Roles, target: Roles, role: Roles, n_nodes: int
) -> Float[Array, "nodes *batch"]:
    """Each node's pool, from the values of all terms in solving order. A term that is not live has the role `ADDED`."""
    column = (..., *[None] * (values.ndim - 1))
    edge = jnp.cumsum(opens(source, target, role)) - 1
    edges = jax.ops.segment_sum(values, edge, len(values))[edge]
    # Tied edges share the slope, as they do in `jnp.max`.
    largest = jax.ops.segment_max(jnp.where((role == MAXIMISED)[column], edges, -jnp.inf), target, n_nodes)
    summed = jax.ops.segment_sum(jnp.where((role == SUMMED)[column], values, 0), target, n_nodes)
    return jnp.where(largest == -jnp.inf, summed, largest)
