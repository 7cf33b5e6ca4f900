"""Logs of decisions. A node is an action, and its z and y are its reward where it was taken, and 0 elsewhere."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.labels import merge_spellings, natural_key, pick_nodes, positions
from ssem_jax.io.logs.decisions.rows import decision_rows
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.plain.rounds import identify_rounds


def read_decisions(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    if options.round_seconds is not None:
        raise InputError(f"{source}: each decision is a round of its own; leave --round out")
    if len({frozenset(layout.roles) for layout in layouts}) > 1:
        raise InputError(f"{source}: the files do not all have the same columns; read them apart")
    parts = [rows for layout in layouts for rows in decision_rows(layout, options, findings)]
    if not parts:
        raise InputError(f"{source}: there is no decision below the header; add the rows")
    rows = _in_order(pl.concat(parts), layouts[0], source, options, findings)
    if "cost" in layouts[0].roles:
        findings.note("A reward is the negative of the cost.")

    if "propensity" in rows.columns:
        findings.count("propensities that are empty, or differ within a decision", rows["propensity"].null_count())

    taken = rows.select("actions").with_row_index("round").explode("actions").drop_nulls()
    actions = merge_spellings(taken["actions"].cast(pl.Categorical), findings)
    nodes = sorted(actions.unique().cast(pl.String), key=natural_key)
    if not nodes or (options.nodes and len(pick_nodes(options.nodes, nodes, source)) < len(nodes)):
        raise InputError(f"{source}: a log of decisions needs all of its actions, and at least one; leave --nodes out")
    limits.check_grid(source, rows.height, len(nodes))
    cells = taken["round"].to_numpy(), positions(actions, nodes).to_numpy()
    selected = np.zeros((rows.height, len(nodes)), bool)
    selected[cells] = True

    total = rows["rewards"].list.eval(pl.element().fill_null(np.nan)).list.sum().to_numpy()
    findings.count("decisions with no reward", np.isnan(total).sum())
    n_actions = rows["actions"].list.len()
    is_unassigned = (n_actions != rows["rewards"].list.len()).to_numpy() & np.isfinite(total)
    is_shared = (is_unassigned & ((n_actions > 1).to_numpy() | (total != 0))).any()
    rewards = np.full(selected.shape, np.nan if is_shared else 0.0)
    if is_shared:
        findings.note("Several actions share one reward, so there is a payoff for each round, and no y.")
    else:
        own = rows.select(pl.col("rewards").list.gather(pl.int_ranges(n_actions), null_on_oob=True))
        np.add.at(rewards, cells, own.filter(n_actions > 0).explode("rewards")["rewards"].to_numpy())
    return Log(
        nodes=tuple(nodes),
        rounds=tuple(rows["id"]),
        y=rewards,
        z=None if is_shared else rewards.copy(),
        selected=selected,
        has_selected=True,
        hour=None,
        traffic=np.ones(len(nodes)),
        weights=None,
        links=None,
        order=None,
        unit=options.unit or "",
        left_out=dict(findings.left_out),
        notes=tuple(findings.notes),
        probability=rows["propensity"].to_numpy() if "propensity" in rows.columns else None,
        payoff=total if is_shared else None,
    )


def _in_order(rows: pl.DataFrame, layout: Layout, source: str, options: Options, findings: Findings) -> pl.DataFrame:
    """With each decision's `id`. Decisions that share a round or a time are told apart by a count: `08:00:00#2`."""
    if "round" not in rows.columns:
        return rows.with_columns(id=pl.int_range(1, rows.height + 1).cast(pl.String))
    labels = Cells(rows["round"], lambda _: f"{source}, column {layout.header('round')!r}")
    distinct = labels.distinct()
    called_time = layout.is_named("round", "time", "timestamp", "date")
    places, _, rounds = identify_rounds(distinct, options, findings, called_time=called_time)
    known = pl.DataFrame({"place": places, "id": rounds["id"].gather(places)})
    rows = rows.hstack(labels.spread(distinct, known)).sort("place", maintain_order=True)
    if not called_time and _has_a_row_per_action(rows):
        return _joined(rows, findings)
    count = pl.int_range(1, pl.len() + 1).over("place")
    return rows.with_columns(id=pl.when(count > 1).then(pl.format("{}#{}", "id", count)).otherwise("id"))


def _has_a_row_per_action(rows: pl.DataFrame) -> bool:
    """If an action comes twice in a round, the round is a batch of decisions."""
    taken = rows.select("place", "actions").explode("actions")
    return rows["place"].is_duplicated().any() and not taken.is_duplicated().any()


def _joined(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    findings.note("Rows with the same round were read as one decision, of several actions.")
    repeats_reward = rows.select((pl.col("rewards").n_unique().over("place") == 1).all()).item()
    reward = pl.col("rewards").first() if repeats_reward else pl.col("rewards").explode()
    parts = [pl.col("id").first(), pl.col("actions").explode().drop_nulls(), reward]
    if "propensity" in rows.columns:
        # Where they differ they are those of single actions, which do not give that of the set.
        parts.append(pl.when(pl.col("propensity").n_unique() == 1).then(pl.col("propensity").first()))
    return rows.group_by("place", maintain_order=True).agg(parts)
