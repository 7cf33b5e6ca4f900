"""What is known of the edges before any fit: from the trips, a given order, and a table of links."""

from collections.abc import Sequence

import numpy as np

from ssem_jax.errors import InputError, unknown
from ssem_jax.io.logs import Link, Log
from ssem_jax.learn.stepwise.known import Known

_SIGNS = {"required": 0, "forbidden": 0, "positive": 1, "negative": -1}


def gather_known(
    log: Log, *, links: Sequence[Link], only_links: bool, order: Sequence[str] | None, ignore_route: bool, has_z: bool
) -> Known:
    size = len(log.nodes)

    def place(name: str) -> int:
        if name not in log.nodes:
            raise unknown("node", name, log.nodes)
        return log.nodes.index(name)

    listed, forbidden, sign = np.zeros((size, size), bool), np.eye(size, dtype=bool), np.zeros((size, size), int)
    for source, target, kind in links:
        if kind not in _SIGNS:
            raise unknown("kind of link", kind, _SIGNS)
        if source == target:
            raise InputError(f"{source!r} is linked to itself; remove the link")
        pair = place(target), place(source)
        (forbidden if kind == "forbidden" else listed)[pair] = True
        sign[pair] = _SIGNS[kind]
    route = () if ignore_route else log.links or ()
    if only_links and not listed.any():
        raise InputError("--only-links needs a --links file with at least one link that is not forbidden")
    if not (has_z or route or order is not None or listed.any() or size == 1):
        raise InputError("with y alone, cause cannot be told from effect; give --order or --links, or a column of z")

    allowed = np.full((size, size), not (only_links or route) and (has_z or order is not None))
    for source, target in () if only_links else route:
        allowed[place(target), place(source)] = True
    if order is not None:
        places = [place(name) for name in order]
        if sorted(places) != list(range(size)):
            fault = next(name for name in log.nodes if list(order).count(name) != 1)
            raise InputError(f"--order must name every node once, but has {fault!r} {list(order).count(fault)} times")
        rank = np.argsort(places)
        allowed &= rank[:, None] > rank
        forbidden |= rank[:, None] < rank
    for target, source in np.argwhere(listed & forbidden):
        raise InputError(
            f"the link from {log.nodes[source]!r} to {log.nodes[target]!r} is required, "
            "but is also forbidden or runs against --order; drop one of the two"
        )
    return Known((allowed | listed) & ~forbidden, listed, sign)
