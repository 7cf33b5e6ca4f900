"""The nodes of a wide table, from names such as a_y, z.a or plain a."""

import re

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.layouts.roles import is_nearly
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.tables.table import Table

_NODE_THEN_PART = re.compile(r"(?P<node>.+?)[\s_.:/(\[-]+(?P<part>y|z|selected)[)\]]?", re.IGNORECASE)
_PART_THEN_NODE = re.compile(r"(?P<part>y|z|selected)(?:[(\[](?P<inner>.+)[)\]]|[\s_.:/-]+(?P<node>.+))", re.I)


def node_columns(table: Table, names: dict[int, str], findings: Findings) -> dict[str, dict[str, int]]:
    readings = [
        {at: match for at, name in names.items() if (match := pattern.fullmatch(name))}
        for pattern in (_NODE_THEN_PART, _PART_THEN_NODE)
    ]
    matches = max(readings, key=len)
    parts = {at: (match["node"] or match["inner"], match["part"].lower()) for at, match in matches.items()}
    bare = {at: (name, "y") for at, name in names.items() if at not in parts}
    split_nodes = {node.casefold() for node, _ in parts.values()}
    # "Station Y" among "Station W" and "Station X" is a node, not the y of one.
    if len(parts) < len(bare) or (len(split_nodes) == 1 and bare and "y" not in {p for _, p in parts.values()}):
        parts, bare = {}, {at: (name, "y") for at, name in names.items()}
    elif any(part == "y" for _, part in parts.values()):
        _pass_over(table, [names[at] for at in bare], findings)
        bare = {}
    spelling: dict[str, str] = {}
    columns: dict[str, dict[str, int]] = {}
    for at, (node, part) in sorted((parts | bare).items()):
        found = columns.setdefault(spelling.setdefault(node.casefold(), node), {})
        if found.setdefault(part, at) != at:
            raise InputError(f"{table.name}: two columns are named {names[at]!r}; rename or remove one")
    for node, found in columns.items():
        if "y" not in found:
            raise InputError(f"{table.name}: node {node!r} has no y column; add one named {node + '_y'!r}")
    return columns


def _pass_over(table: Table, names: list[str], findings: Findings) -> None:
    for name in names:
        if any(is_nearly(word, "selected") for word in re.split(r"[\W_]+", name.casefold())):
            raise InputError(f"{table.name}: column {name!r} nearly says 'selected'; correct it, or remove the column")
    if names:
        findings.note(f"Columns that name no y, z or selected are not nodes: {some_of(names)}.")
