"""Wide tables with several header rows, of which one names the nodes and the others say what was measured."""

from collections.abc import Sequence

from ssem_jax.errors import InputError
from ssem_jax.names import folded

from .tables import Table

_MOST_LISTED = 12


def metric_columns(table: Table, columns: Sequence[int], metric: Sequence[str] | None) -> dict[str, dict[str, int]]:
    """Each node's column. Every word of `metric` stands in some header row above it."""
    if not table.levels:
        raise InputError(f"{table.name}: --metric picks among several header rows, and this table has one; drop it")
    wanted = set(map(folded, metric or ()))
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
        raise InputError(f"{table.name}: {cause}; give --metric one of: {listed}")
    nodes: dict[str, dict[str, int]] = {}
    for at in picked:
        if not names[at] or nodes.setdefault(names[at], {"y": at})["y"] != at:
            raise InputError(f"{table.name}: column {at + 1} repeats a node's name or has none; rename or remove it")
    return nodes
