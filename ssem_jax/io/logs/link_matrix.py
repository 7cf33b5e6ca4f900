"""Links as a matrix, from the node of a row to the node of a column."""

from dataclasses import replace

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells, as_text, plain_text, some_of
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.table import Chunk, Table
from ssem_jax.names import folded, spelled_as_known

_WORDS = {"true": "1", "yes": "1", "x": "1", "false": "0", "no": "0"}


def read_matrix(table: Table, options: Options, *, is_list: bool) -> tuple[list[str], list[tuple[str, str]]] | None:
    """The nodes, and a link for each cell that is not zero or empty. `None` if the table is no matrix.

    `is_list` says that its header could be that of a list of links.
    """
    # As if typed, or a node with no link would pass for a remark.
    header, chunks = table.header, list(replace(table, typed=True).chunks(range(len(table.header)), Findings()))
    if len(chunks) != 1 or len(header) < 2:
        return None
    has_cells = pl.any_horizontal(pl.exclude("row", "0").is_not_null())
    chunk = Chunk(table, chunks[0].frame.filter(has_cells | as_text(chunks[0].frame["0"]).is_in(header)))
    rows, first = read_labels(chunk.cells(0)).cast(pl.String).fill_null("").to_list(), 1
    if 2 * len(set(map(folded, rows)) & set(map(folded, header[1:]))) < max(len(header), 3):
        if is_list or len(rows) != len(header) or not all(row.replace(".", "").isdigit() for row in rows):
            return None
        rows, first = header, 0  # only the columns are named
    columns = header[first:]
    rows = [spelled_as_known([name], columns)[0] for name in rows]
    if odd := [name for name in dict.fromkeys([*rows, *columns]) if (rows.count(name), columns.count(name)) != (1, 1)]:
        raise InputError(f"{table.name}: a matrix needs one row and one column for {some_of(odd)}; correct it")
    numbers, links = NumberReader(table, list(range(first, len(header))), options, Findings()), []
    for at, target in enumerate(columns, first):
        cells = chunk.cells(at)
        values = numbers(Cells(plain_text(cells.values).replace(_WORDS), cells.place)).fill_null(0)
        links += [(rows[row], target) for row in np.flatnonzero(values.to_numpy()) if rows[row] != target]
    return columns, links
