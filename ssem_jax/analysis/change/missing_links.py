"""Changes that a link, which is missing from the graph, would explain as well.

Under the right graph, a node's own signal is independent of every node that it does not feed. If it followed one of
them in the baseline, and that one has since moved far enough to take it along, the log cannot tell which changed.
"""

import numpy as np

from ssem_jax.analysis.change.aspects import Both
from ssem_jax.analysis.change.shares import Shares
from ssem_jax.learn.stepwise.table import Grid, filled, means

_CLEAR_DEPENDENCE = 4.0  # standard errors, since every other node is tried
_EXPLAINED = 0.5  # of the node's own change


def unlinked_parent(node: int, own: Both[Grid], y: Both[Grid], shares: Shares) -> int | None:
    """The node that it follows most closely, of those that would explain its change."""
    is_seen = np.isfinite(own.baseline[:, node])
    change = shares.own_change[0, node]
    if not is_seen.any() or not np.isfinite(change) or not change:
        return None
    signal = own.baseline[is_seen, node] - own.baseline[is_seen, node].mean()
    others = filled(y.baseline[is_seen] - means(y.baseline[is_seen]), 0.0)
    squares = np.maximum((others**2).sum(0), 1e-300)
    slopes = signal @ others / squares
    correlations = np.abs(slopes) * np.sqrt(squares / max(signal @ signal, 1e-300))
    independent = len(signal) / shares.persistence[node]
    is_clear = correlations * np.sqrt(independent) > _CLEAR_DEPENDENCE
    explains = slopes * (means(y.now) - means(y.baseline)) / change > _EXPLAINED
    is_fed = shares.losses.at_nodes[node] != 0
    could_be = is_clear & explains & ~is_fed & np.isfinite(y.now).any(0)
    return int(np.argmax(correlations * could_be)) if could_be.any() else None
