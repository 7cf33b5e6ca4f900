"""Logs that give y, and perhaps z, for each round and node: long or wide."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from ssem_jax.errors import InputError

from . import limits
from .assemble import assemble
from .cells import Cells, some_of
from .labels import merge_spellings, natural_key, pick_nodes, positions, read_labels
from .log import Findings, Log
from .numbers import NumberReader, read_flags
from .options import Options
from .plain_rounds import identify_rounds
from .roles import Layout
from .tables import Chunk

_VALUES = ("y", "z", "selected", "weight")


def read_plain(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    parts = [
        rows.with_columns(file=pl.lit(number, pl.UInt16))
        for number, layout in enumerate(layouts)
        for rows in _rows(layout, options, findings)
    ]
    if not parts:
        raise InputError(f"{source}: there are no rows below the header; add some")
    if any("selected" in part.columns for part in parts):
        parts = [part if "selected" in part.columns else part.with_columns(selected=True) for part in parts]
    rows = pl.concat(parts, how="diagonal")
    del parts
    rows, nodes = _index_nodes(rows, source, options, findings)

    def place(row: dict[str, int], role: str) -> str:
        layout = layouts[row["file"]]
        return layout.table.place(row["row"], layout.roles.get(role, layout.roles["round"]))

    first = rows["round"].arg_unique()
    names = rows["round"].gather(first).cast(pl.String)
    labels = Cells(names, lambda at: place(rows.row(first[at], named=True), "round"))
    called_time = any(layouts[0].is_named("round", word) for word in ("time", "timestamp", "date", "day"))
    moments, grouped, rounds = identify_rounds(labels, options, findings, called_time=called_time)
    limits.check_grid(source, rounds.height, len(nodes))
    label = positions(rows["round"], names)
    rows = rows.with_columns(moment=moments.gather(label), round=grouped.gather(label))
    rows = _without_repeats(rows, nodes, place, findings, averaged=options.round_seconds is not None)
    _count_gaps(rows, findings)
    if not rows["y"].count():
        raise InputError(f"{source}: every y is empty; fill it in, or name another column with --column y=NAME")
    return assemble(rows, rounds, nodes, source, findings)


def _rows(layout: Layout, options: Options, findings: Findings) -> Iterator[pl.DataFrame]:
    roles, wide = layout.roles, layout.kind == "wide"
    groups = layout.node_columns if wide else {"": {role: roles[role] for role in _VALUES if role in roles}}
    if wide and options.nodes:
        wanted = {name.strip().casefold() for name in options.nodes}
        groups = {node: group for node, group in groups.items() if node.casefold() in wanted} or groups
    limits.check_grid(layout.table.name, 1, len(groups))
    limits.check_rows(layout.table.name, layout.table.height * len(groups))
    numeric = [at for group in groups.values() for role, at in group.items() if role != "selected"]
    numbers = NumberReader(layout.table, numeric, options.decimal)
    columns = [*roles.values(), *(at for group in groups.values() for at in group.values())]
    for chunk in layout.table.chunks(columns, findings):
        keys = pl.DataFrame({"row": chunk.frame["row"], "round": _round_labels(chunk, roles)})
        for node, group in groups.items():
            values = {
                role: read_flags(chunk.cells(at)) if role == "selected" else numbers(chunk.cells(at))
                for role, at in group.items()
            }
            if "weight" in values:
                chunk.cells(group["weight"]).refuse(values["weight"] < 0, "is a negative weight; correct it")
            name = pl.lit(node, pl.Categorical) if wide else _required_labels(chunk, roles, "node")
            yield keys.with_columns(node=name, **values)


def _required_labels(chunk: Chunk, roles: dict[str, int], role: str) -> pl.Series:
    cells = chunk.cells(roles[role])
    labels = read_labels(cells)
    cells.refuse(labels.is_null(), f"is empty, but every row needs a {role}; fill it in or remove the row")
    return labels


def _round_labels(chunk: Chunk, roles: dict[str, int]) -> pl.Series:
    labels = _required_labels(chunk, roles, "round")
    if "date" not in roles:
        return labels
    # A date column completes a time of day, an hour, or a trip's name that comes back each day.
    day = _required_labels(chunk, roles, "date").cast(pl.String).str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
    text = labels.cast(pl.String).str.replace(r"^1899-12-3[01] ", "").str.replace(r"^([01]?\d|2[0-3])$", "${1}:00")
    return text.zip_with(text.str.contains(r"\d[ T]\d\d?:\d\d"), day + " " + text).cast(pl.Categorical)


def _index_nodes(
    rows: pl.DataFrame, source: str, options: Options, findings: Findings
) -> tuple[pl.DataFrame, list[str]]:
    labels = merge_spellings(rows["node"], findings)
    present = labels.unique().cast(pl.String).to_list()
    nodes = pick_nodes(options.nodes, present, source) if options.nodes else present
    limits.check_grid(source, 1, len(nodes))
    nodes = nodes if options.nodes else sorted(nodes, key=natural_key)
    rows = rows.with_columns(node=positions(labels, nodes))
    findings.count("rows of nodes that were not asked for", rows["node"].null_count())
    return rows.drop_nulls("node"), nodes


def _without_repeats(
    rows: pl.DataFrame,
    nodes: Sequence[str],
    place: Callable[[dict[str, int], str], str],
    findings: Findings,
    *,
    averaged: bool,
) -> pl.DataFrame:
    cell = rows["moment"].to_numpy().astype(np.int64) * len(nodes) + rows["node"].to_numpy()
    ordered = np.sort(cell)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return rows
    suspect = pl.Series(np.isin(cell, repeated))
    values = [role for role in _VALUES if role in rows.columns]
    distinct = rows.filter(suspect).unique(["moment", "node", *values], keep="first", maintain_order=True)
    findings.count("repeated rows", suspect.sum() - distinct.height)
    clashes = distinct.filter(pl.len().over("moment", "node") > 1).sort("moment", "node", maintain_order=True)
    if clashes.height and not averaged:
        one, other = clashes.row(0, named=True), clashes.row(1, named=True)
        role = next(role for role in values if one[role] != other[role])
        raise InputError(
            f"{place(other, role)}: node {some_of([nodes[one['node']]])!r} is repeated in this round, "
            f"with another value than at {place(one, role)}; "
            "remove one, or average timed rows with a --round such as 1h"
        )
    return pl.concat([rows.filter(~suspect), distinct])


def _count_gaps(rows: pl.DataFrame, findings: Findings) -> None:
    findings.count("missing values of y", rows["y"].null_count())
    selected = rows["selected"] if "selected" in rows.columns else True
    if "z" in rows.columns and rows["z"].count():
        findings.count("missing values of z", (rows["z"].is_null() & selected).sum())
    if "selected" in rows.columns and (blank := rows["selected"].null_count()):
        findings.note(f"An empty selected cell was read as not selected ({blank:,} in all).")
