"""What is known of the edges before any fit: from the trips, a given order, and a table of links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssem_jax.analysis.options import Options
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.logs import Link, Log
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.side_tables import read_graph
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.names import as_link, as_names, link_probability, spelled_as_known

_SIGNS = {"required": 0, "forbidden": 0, "positive": 1, "negative": -1}


@dataclass(frozen=True)
class Links:
    """What --links gives. A matrix also names every node."""

    links: list[Link]
    nodes: Sequence[str] | None

    @staticmethod
    def read(options: Options) -> "Links":
        source = options.links
        nodes = None
        if source is None or isinstance(source, list | tuple | np.ndarray):
            found = tuple(Link(*as_link(link)) for link in (() if source is None else source))
        else:
            found, nodes = read_graph(source)
        # This fit has no prior odds, so a link is required if it is more likely than not.
        likely = [link for link in found if (link_probability(link.kind) or 1) > 0.5]
        links = [Link(start, end, "required" if link_probability(kind) else kind) for start, end, kind in likely]
        if options.reverse_links:
            links = [Link(end, start, kind) for start, end, kind in links]
        return Links(links, nodes)

    @property
    def names(self) -> set[str]:
        return {*(self.nodes or ()), *(name for link in self.links for name in link[:2])}

    def narrowed(self, log: Log, target: str | None) -> Log:
        """A matrix holds the whole graph, so the log loses any column that it does not name."""
        if self.nodes is None:
            return log
        nodes = [spelled_as_known([name], log.nodes)[0] for name in self.nodes]
        kept = [name for name in log.nodes if name in nodes]
        dropped = [name for name in log.nodes if name not in nodes]
        if not kept or (target is not None and spelled_as_known([str(target)], log.nodes)[0] in dropped):
            missed = f"the --target {target!r}" if kept else f"any node of the log ({some_of(log.nodes)})"
            raise InputError(f"the matrix of --links does not name {missed}; correct its names")
        remarks = {
            "Columns that the matrix of links does not name are not nodes": dropped,
            "The matrix of links has nodes that the log lacks": [name for name in nodes if name not in log.nodes],
        }
        notes = [f"{text}: {some_of(names)}." for text, names in remarks.items() if names]
        return replace(log.at(kept), notes=(*log.notes, *notes))


def known_edges(log: Log, given: Links, options: Options, *, has_z: bool) -> Known:
    spelling = {name: spelled_as_known([name], log.nodes)[0] for name in given.names}
    links = [Link(spelling[start], spelling[end], kind) for start, end, kind in given.links]
    if given.nodes is not None:
        links = [link for link in links if link.source in log.nodes and link.target in log.nodes]
    order = None if options.order is None else spelled_as_known(as_names("--order", options.order), log.nodes)
    only_links = options.only_links or (given.nodes is not None and bool(links))
    if options.compares and not (has_z or links or log.links or order or only_links):  # it can do without a graph
        none = np.zeros((len(log.nodes),) * 2, bool)
        return Known(none, none, none.astype(int), none)
    return gather_known(
        log, links=links, only_links=only_links, order=order, ignore_route=options.ignore_route, has_z=has_z
    )


def gather_known(
    log: Log, *, links: Sequence[Link], only_links: bool, order: Sequence[str] | None, ignore_route: bool, has_z: bool
) -> Known:
    size = len(log.nodes)

    def place(name: str) -> int:
        if name not in log.nodes:
            raise unknown("node", name, log.nodes)
        return log.nodes.index(name)

    listed, forbidden, sign = np.zeros((size, size), bool), np.zeros((size, size), bool), np.zeros((size, size), int)
    for source, target, kind in links:
        if kind not in _SIGNS:
            raise unknown("kind of link", kind, _SIGNS)
        if source == target:
            raise InputError(f"{source!r} is linked to itself; remove the link")
        pair = place(target), place(source)
        (forbidden if kind == "forbidden" else listed)[pair] = True
        sign[pair] = _SIGNS[kind]
    lagged = listed.copy() if only_links else ~forbidden
    forbidden |= np.eye(size, dtype=bool)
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
    return Known((allowed | listed) & ~forbidden, listed, sign, lagged)
