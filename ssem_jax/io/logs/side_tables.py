"""Small tables that go with a log: known links, and a weight or a cost for each node."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from ssem_jax.io.logs.cells.column import as_text, plain_text
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader
from ssem_jax.io.logs.layouts.roles import Vocabulary, require
from ssem_jax.io.logs.link_matrix import read_matrix
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.sources import open_tables
from ssem_jax.io.logs.tables.table import Chunk, Table

_LINK_ROLES = {"from": "from source parent start", "to": "to target child end", "kind": "kind sign type"}
_LINK_ROLES["probability"] = "probability prob"
_VALUE_ROLES = {"node": "node station name stop arm", "value": "value weight cost passengers trains"}
_KIND_WORDS = {
    "required": "required require known yes true",
    "forbidden": "forbidden forbid no false 0",
    "positive": "positive pos + 1 +1",
    "negative": "negative neg - -1 \u2212",
}
_KINDS = {word: kind for kind, words in _KIND_WORDS.items() for word in words.split()}
_SIDE_TABLE = Options(has_flags=False)


class Link(NamedTuple):
    source: str
    target: str
    # One of required, forbidden, positive and negative; or a probability between 0 and 1, as text.
    kind: str = "required"


def read_links(
    source: Any, *, columns: Mapping[str, str] | None = None, sheet: str | int | None = None
) -> tuple[Link, ...]:
    """Read a table of `from`, `to` and optionally `kind` or `probability`, or a matrix from row to column.

    The usual kind is required.

    Returns:
        A `Link` for each row.

    See Also:
        [Links, weights and costs](logs.md#links-weights-and-costs).
    """
    return read_graph(source, Options(columns=columns or {}, sheet=sheet, has_flags=False))[0]


def read_graph(source: Any, options: Options = _SIDE_TABLE) -> tuple[tuple[Link, ...], list[str] | None]:
    """The links and, from a matrix, all of its nodes."""
    vocabulary = Vocabulary(_LINK_ROLES, options.columns)
    tables = open_tables(source, options, vocabulary.is_known, Findings())
    is_list = sum(map(vocabulary.is_known, tables[0].header)) > 1
    if len(tables) == 1 and (matrix := read_matrix(tables[0], options, is_list=is_list)):
        return tuple(Link(*pair) for pair in matrix[1]), matrix[0]
    links: dict[tuple[str, str], Link] = {}
    for chunk, roles in _chunks(tables, vocabulary, ["from", "to"]):
        starts, ends = _names(chunk, roles["from"]), _names(chunk, roles["to"])
        chunk.cells(roles["to"]).refuse(starts == ends, "is linked to itself; remove the row")
        kinds = ["required"] * len(starts)
        if "kind" in roles:
            cells = chunk.cells(roles["kind"])
            words = plain_text(as_text(cells.values).replace("-", "negative")).fill_null("required")
            cells.refuse(~words.is_in(list(_KINDS)), f"is not a kind of link; use {', '.join(_KIND_WORDS)}")
            kinds = [_KINDS[word] for word in words]
        if "probability" in roles:
            kinds = _with_probabilities(chunk, roles["probability"], kinds, options)
        found = map(Link, starts, ends, kinds)
        clashes = [links.setdefault(link[:2], link) != link for link in found]
        chunk.cells(roles["to"]).refuse(pl.Series(clashes), "repeats a link with another kind; remove one")
    return tuple(links.values()), None


def _with_probabilities(chunk: Chunk, column: int, kinds: list[str], options: Options) -> list[str]:
    cells = chunk.cells(column)
    numbers = NumberReader(chunk.table, [column], options, Findings())(cells)
    cells.refuse(((numbers < 0) | (numbers > 1)).fill_null(False), "is not a probability; give a number from 0 to 1")
    clashes = numbers.is_not_null() & (numbers < 1) & pl.Series([kind != "required" for kind in kinds])
    cells.refuse(clashes, "is a probability for a link that has another kind; leave one out")
    return [kind if p in (None, 1) else str(p) if p else "forbidden" for kind, p in zip(kinds, numbers, strict=True)]


def read_node_values(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> dict[str, float]:
    """Read a table of `node` and `value` (or `weight`, or `cost`).

    Returns:
        Each node's value, by its name.

    See Also:
        [Links, weights and costs](logs.md#links-weights-and-costs).
    """
    values: dict[str, float] = {}
    options = Options(columns=columns or {}, decimal=decimal, sheet=sheet, has_flags=False)
    vocabulary = Vocabulary(_VALUE_ROLES, options.columns)
    tables = open_tables(source, options, vocabulary.is_known, Findings())
    for chunk, roles in _chunks(tables, vocabulary, ["node", "value"]):
        cells = chunk.cells(roles["value"])
        numbers = NumberReader(chunk.table, [roles["value"]], options, Findings())(cells)
        cells.refuse(numbers.is_null(), "is missing, but every node needs a value; fill it in or remove the row")
        pairs = zip(_names(chunk, roles["node"]), numbers, strict=True)
        clashes = [values.setdefault(node, value) != value for node, value in pairs]
        cells.refuse(pl.Series(clashes), "is a second value for its node; remove one")
    return values


def _chunks(tables: list[Table], vocabulary: Vocabulary, needed: list[str]) -> list[tuple[Chunk, dict[str, int]]]:
    chunks = []
    for table in tables:
        roles = vocabulary.match(table)
        require(table, roles, needed)
        chunks += [(chunk, roles) for chunk in table.chunks(roles.values(), Findings())]
    return chunks


def _names(chunk: Chunk, column: int) -> pl.Series:
    names = read_labels(chunk.cells(column)).cast(pl.String)
    chunk.cells(column).refuse(names.is_null(), "is empty; name a node or remove the row")
    return names
