"""Logs that give y, and perhaps z, for each round and node: long or wide."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.assemble import assemble
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.labels import merge_spellings, natural_key, pick_nodes, positions, with_second_names
from ssem_jax.io.logs.cells.units import Unit
from ssem_jax.io.logs.cells.unknowns import without_codes
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.plain.categories import with_categories
from ssem_jax.io.logs.plain.long_metrics import with_metrics
from ssem_jax.io.logs.plain.rounds import identify_rounds
from ssem_jax.io.logs.plain.rows import VALUES, read_plain_rows
from ssem_jax.io.logs.plain.text_columns import MOST_LEVELS, read_text_columns
from ssem_jax.names import spelled_as_known


def read_plain(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    texts = [name for layout in layouts for name in layout.text_columns]
    wanted = spelled_as_known(options.nodes or (), [*texts, *(node for each in layouts for node in each.node_columns)])
    named = [name for name in wanted if name in texts]
    if not named:
        return _read(layouts, source, options, findings)
    others = tuple(name for name in wanted if name not in texts)
    log = _read(layouts, source, replace(options, nodes=others or None), findings)
    for name in named:
        if name not in log.labels:
            raise InputError(
                f"{source}: column {name!r} has over {MOST_LEVELS} different texts, too many for a node; "
                "leave it out of --nodes, or group its values"
            )
    (log,) = with_categories([log], named)
    return log.at(pick_nodes(wanted, log.nodes, source))


def _read(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    unit = Unit(options.unit_name)
    parts = read_plain_rows(layouts, unit, options, findings)
    if unit.is_mixed and not unit.given:
        times = f" Times are in {unit.time}." * bool(unit.time)
        findings.note(f"Only some values are percentages, so the log has no one unit.{times}")
    if not any(part.height for part in parts):
        raise InputError(f"{source}: there are no rows below the header; add some")
    if any("selected" in part.columns for part in parts):
        parts = [part if "selected" in part.columns else part.with_columns(selected=True) for part in parts]
    rows = pl.concat(parts, how="diagonal")
    del parts
    rows = with_second_names(rows, findings)
    rows = with_metrics(rows, options.metric, source, findings)
    # Two columns of one table are two nodes, however alike their names.
    if not any(layout.table.levels for layout in layouts):
        rows = rows.with_columns(node=merge_spellings(rows["node"], findings))
    rows, nodes = _index_nodes(rows, source, options, findings)

    def place(row: dict[str, int], role: str) -> str:
        layout = layouts[row["file"]]
        return layout.table.place(row["row"], layout.roles.get(role, layout.roles.get("round", 0)))

    if "round" not in layouts[0].roles:
        rows = _numbered_by_row(rows, nodes, source, options, findings)
    first = rows["round"].arg_unique()
    names = rows["round"].gather(first).cast(pl.String)
    labels = Cells(names, lambda at: place(rows.row(first[at], named=True), "round"))
    called_time = layouts[0].is_named("round", "time", "timestamp", "date", "day", "ts")
    moments, grouped, rounds = identify_rounds(labels, options, findings, called_time=called_time)
    limits.check_grid(source, rounds.height, len(nodes))
    label = positions(rows["round"], names)
    rows = rows.with_columns(moment=moments.gather(label), round=grouped.gather(label))
    if "polled" in rows.columns:
        latest = (pl.col("polled") == pl.col("polled").max().over("moment", "node")).fill_null(True)
        findings.count("rows that a later poll replaced", rows.filter(~latest).height)
        rows = rows.filter(latest)
    advice = ", or average them with a --round such as 1h" * (rounds["hour"].count() > 0)
    rows = _without_repeats(rows, nodes, place, findings, fix=None if options.round_seconds else f"remove one{advice}")
    if "y" in rows.columns and rows["y"].count():
        _count_gaps(rows, findings)
    elif options.needs_y or "z" not in rows.columns or not rows["z"].count():
        raise InputError(f"{source}: every y is empty; fill it in, or name another column with --column y=NAME")
    else:
        rows = rows.with_columns(y=pl.lit(None, pl.Float64))
    for role in (role for role in ("y", "z") if f"{role}.suspect" in rows.columns):
        rows = rows.with_columns(without_codes(rows[role], rows[f"{role}.suspect"], rows["node"], findings).alias(role))
    texts = read_text_columns(layouts, rows, findings)
    log = assemble(rows, rounds, nodes, source, findings, unit=unit.name, timezone=options.timezone)
    return replace(log, labels=texts)


def _index_nodes(
    rows: pl.DataFrame, source: str, options: Options, findings: Findings
) -> tuple[pl.DataFrame, list[str]]:
    labels = rows["node"]
    present = labels.unique().cast(pl.String).to_list()
    nodes = pick_nodes(options.nodes, present, source) if options.nodes else present
    limits.check_grid(source, 1, len(nodes))
    nodes = nodes if options.nodes else sorted(nodes, key=natural_key)
    rows = rows.with_columns(node=positions(labels, nodes))
    findings.count("rows of nodes that were not asked for", rows["node"].null_count())
    return rows.drop_nulls("node"), nodes


def _numbered_by_row(
    rows: pl.DataFrame, nodes: Sequence[str], source: str, options: Options, findings: Findings
) -> pl.DataFrame:
    """A node's first row is round 1, and so on through the files."""
    if options.round_seconds:
        raise InputError(f"{source}: --round {options.round} needs times; name them with --column time=NAME")
    counts = rows["node"].value_counts(sort=True)
    if counts["count"][0] != counts["count"][-1]:
        most, fewest = (f"{nodes[node]!r} has {count:,}" for node, count in (counts.row(0), counts.row(-1)))
        raise InputError(f"{source}: no round column, and rows cannot be paired, as {most} and {fewest}; add one")
    findings.note("There is no round column, so the rows were taken as rounds 1, 2, 3 and so on.")
    return rows.with_columns(round=pl.col("row").cum_count().over("node").cast(pl.String).cast(pl.Categorical))


def _without_repeats(
    rows: pl.DataFrame,
    nodes: Sequence[str],
    place: Callable[[dict[str, int], str], str],
    findings: Findings,
    *,
    fix: str | None,
) -> pl.DataFrame:
    """Rows that disagree are refused with the `fix`. With none they stay, to be averaged."""
    cell = rows["moment"].to_numpy().astype(np.int64) * len(nodes) + rows["node"].to_numpy()
    ordered = np.sort(cell)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return rows
    suspect = pl.Series(np.isin(cell, repeated))
    values = [role for role in VALUES if role in rows.columns]
    distinct = rows.filter(suspect).unique(["moment", "node", *values], keep="first", maintain_order=True)
    findings.count("repeated rows", suspect.sum() - distinct.height)
    clashes = distinct.filter(pl.len().over("moment", "node") > 1).sort("moment", "node", maintain_order=True)
    if clashes.height and fix:
        one, other = clashes.row(0, named=True), clashes.row(1, named=True)
        role = next(role for role in values if one[role] != other[role])
        raise InputError(
            f"{place(other, role)}: node {nodes[one['node']]!r} is repeated in this round, "
            f"with another value than at {place(one, role)}; {fix}"
        )
    return pl.concat([rows.filter(~suspect), distinct])


def _count_gaps(rows: pl.DataFrame, findings: Findings) -> None:
    findings.count("missing values of y", rows["y"].null_count())
    selected = rows["selected"] if "selected" in rows.columns else True
    if "z" in rows.columns and rows["z"].count():
        findings.count("missing values of z", (rows["z"].is_null() & selected).sum())
    if "selected" in rows.columns and (blank := rows["selected"].null_count()):
        findings.note(f"An empty selected cell was read as not selected ({blank:,} in all).")
