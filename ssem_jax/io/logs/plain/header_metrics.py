"""Wide tables with several header rows, of which one names the nodes and the others say what was measured."""

from collections.abc import Sequence

from ssem_jax.errors import InputError
from ssem_jax.io.logs.plain.measures import kind_of
from ssem_jax.io.logs.tables.table import Table
from ssem_jax.names import folded

_MOST_LISTED = 12


def wants_all(metric: Sequence[str] | None) -> bool:
    return list(map(folded, metric or ())) == ["all"]


def node_name(service: str, metric: Sequence[str]) -> str:
    """The last slash parts the two, since a service's name may have others."""
    return f"{service}/{'_'.join(metric).replace('/', ' per ')}"


def metric_columns(table: Table, columns: Sequence[int], metric: Sequence[str] | None) -> dict[str, dict[str, int]]:
    """Each node's column. Every word of `metric` stands in some header row above it."""
    if not table.levels:
        raise InputError(f"{table.name}: --metric picks among several header rows, and this table has one; drop it")
    wanted = set(map(folded, metric or ()))
    has_all = any(folded(level[at]) == "all" for level in table.levels for at in columns)
    if wants_all(metric) and not has_all:
        return _all_columns(table, columns)
    free = [level for level in table.levels if not wanted & {folded(level[at]) for at in columns}]
    names = max(free or table.levels, key=lambda level: len({level[at] for at in columns}))
    measured = {at: tuple(level[at] for level in table.levels if level is not names and level[at]) for at in columns}
    picked = [at for at in columns if wanted <= set(map(folded, measured[at]))]
    if len({measured[at] for at in picked}) != 1:
        choices = list(dict.fromkeys(",".join(measured[at]) for at in picked or columns))
        cause = (
            "the header rows hold several metrics" if picked else f"no column has the metric {','.join(metric or ())}"
        )
        listed = "; ".join(choices[:_MOST_LISTED]) + "; ..." * (len(choices) > _MOST_LISTED)
        raise InputError(f"{table.name}: {cause}; give --metric all, or --metric one of: {listed}")
    return _by_node(table, {at: names[at] for at in picked})


def _all_columns(table: Table, columns: Sequence[int]) -> dict[str, dict[str, int]]:
    """The services are in the row that names the fewest measures or, of several such, the one with most names."""

    def rank(level: list[str]) -> tuple[bool, int]:
        names = {level[at] for at in columns}
        return 2 * sum(kind_of(name) is not None for name in names) < len(names), len(names)

    services = max(table.levels, key=rank)
    measured = {at: tuple(level[at] for level in table.levels if level is not services and level[at]) for at in columns}
    if len(set(measured.values())) == 1:
        return _by_node(table, {at: services[at] for at in columns})
    return _by_node(table, {at: services[at] and node_name(services[at], measured[at]) for at in columns})


def _by_node(table: Table, names: dict[int, str]) -> dict[str, dict[str, int]]:
    nodes: dict[str, dict[str, int]] = {}
    for at in names:
        if not names[at] or nodes.setdefault(names[at], {"y": at})["y"] != at:
            raise InputError(f"{table.name}: column {at + 1} repeats a node's name or has none; rename or remove it")
    return nodes
