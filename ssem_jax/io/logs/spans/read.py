"""Logs of spans: a round is a trace, y the time that a service took, and z its own part."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.assemble import assemble
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.cells.labels import natural_key, pick_nodes
from ssem_jax.io.logs.cells.zones import zone_offset
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.spans.calls import Call, Span, calls_of
from ssem_jax.io.logs.spans.names import with_service_names
from ssem_jax.io.logs.spans.repairs import usable
from ssem_jax.io.logs.spans.rows import read_span_rows
from ssem_jax.visits import Visits

ALL_TRACES = "(all traces)"
_MILLISECOND = 1e6


def read_spans(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    if options.round_seconds:
        raise InputError(f"{source}: in a log of spans a round is a trace; drop --round")
    parts = [rows for layout in layouts for rows in read_span_rows(layout, options, findings)]
    roots = _traces(usable(with_service_names(pl.concat(parts), findings), findings), findings) if parts else {}
    is_local = all(part["offset"].count() == 0 for part in parts)
    if not roots:
        raise InputError(f"{source}: no trace has a root span with a start and an end; check the columns with --column")
    calls = [calls_of(root, None) for root in roots.values()]
    entries = {root.node for root in roots.values()}
    if options.nodes:
        present = sorted({call.entry.node for trace in calls for call in trace})
        kept = frozenset(pick_nodes(options.nodes, present, source)) | entries
        calls = [calls_of(root, kept) for root in roots.values()]
        findings.note("The time of a service that was not asked for counts as its caller's own. Roots are always kept.")
    nodes = sorted({call.entry.node for trace in calls for call in trace}, key=natural_key)
    if background := {call.entry.node for trace in calls for call in trace if call.in_background}:
        names = some_of(sorted(background))
        findings.note(f"Calls that last over twice as long as their caller were taken as not waited for: {names}.")
    visits = _visits(calls, nodes)
    own_weight = np.array([call.own_weight for trace in calls for call in trace])
    cells = {"round": visits.round, "node": visits.node, "y": visits.weight * visits.y, "z": own_weight * visits.z}
    rows = pl.DataFrame(cells).group_by("round", "node").sum()
    rounds = _rounds(roots, options.timezone, is_local=is_local)
    feeds = visits.to >= 0
    links = np.unique(np.column_stack([visits.node[feeds], visits.node[visits.to[feeds]]]), axis=0)
    log = replace(
        assemble(rows, rounds, nodes, source, findings, unit="milliseconds", timezone=options.timezone),
        traffic=np.bincount(visits.node).astype(float),
        links=tuple((nodes[callee], nodes[caller]) for callee, caller in links) or None,
        visits=visits,
        root=min(entries),
    )
    return under_all_traces(log) if len(entries) > 1 else log


def under_all_traces(log: Log) -> Log:
    """With one more node, which every root feeds, and which has no time of its own."""
    if log.root == ALL_TRACES or (visits := log.visits) is None:
        return log
    roots, log = np.flatnonzero(visits.to < 0), log.at([*log.nodes, ALL_TRACES])
    added = {"round": visits.round[roots], "node": len(log.nodes) - 1, "y": visits.y[roots], "z": 0.0, "to": -1}
    top = Visits.of(**added, failed=visits.failed[roots])
    columns = {each.name: getattr(visits, each.name) for each in fields(visits)}
    columns["to"] = np.where(visits.to < 0, np.arange(len(visits)) + 1, visits.to) + visits.round
    columns["after"] = np.where(visits.after < 0, -1, visits.after + visits.round)
    assert log.z is not None
    log.y[:, -1], log.z[:, -1], log.traffic[-1] = top.y, 0, len(roots)
    return replace(
        log,
        visits=Visits(**{name: np.insert(part, roots + 1, getattr(top, name)) for name, part in columns.items()}),
        root=ALL_TRACES,
        links=(*(log.links or ()), *((log.nodes[node], ALL_TRACES) for node in np.unique(visits.node[roots]))),
        notes=(*log.notes, f"Traces start at several services, so the node {ALL_TRACES} holds the time of each."),
    )


def _rounds(roots: dict[str, Span], timezone: str | None, *, is_local: bool) -> pl.DataFrame:
    """Spans are in UTC. A `timezone` is that of times that name none, and the clock on which the others are shown."""
    rounds = pl.DataFrame({"id": list(roots), "time": [root.start / 1e9 for root in roots.values()]})
    rounds = rounds.with_columns(hour=None)
    if timezone is None:
        return rounds.with_columns(offset=0.0)
    if is_local:
        return rounds.with_columns(offset=None)
    offset = zone_offset(pl.col("time"), timezone)
    return rounds.with_columns(time=pl.col("time") + offset, offset=offset)


def _traces(rows: pl.DataFrame, findings: Findings) -> dict[str, Span]:
    """Each trace's root, in order of time."""
    # Ids are matched in the frame: as Python's strings, they would take more memory than all else.
    ids = rows.select("trace", parent="span").with_row_index("above")
    parents = rows.select("trace", "parent").join(ids, on=["trace", "parent"], how="left", maintain_order="left")
    spans = [Span(*row) for row in rows.select("node", "start", "end", "kind", "peer", "failed").iter_rows()]
    tops: dict[str, list[tuple[bool, Span]]] = {}
    for span, above, trace, is_root in zip(spans, parents["above"], rows["trace"], rows["is_root"], strict=True):
        if above is None or spans[above] is span:
            tops.setdefault(trace, []).append((is_root, span))
        else:
            spans[above].children.append(span)
    best = {trace: max(found, key=lambda top: (top[0], top[1].end - top[1].start)) for trace, found in tops.items()}
    # Where the first caller writes no spans, no trace has a root, and none is any the worse for it.
    needs_root = 2 * sum(is_root for is_root, _ in best.values()) > len(best)
    roots = {trace: span for trace, (is_root, span) in best.items() if is_root or not needs_root}
    findings.count("traces whose root span is missing", rows["trace"].n_unique() - len(roots))
    reached = list(roots.values())
    for span in reached:
        reached += span.children
    findings.count("spans that no chain of parents joins to a trace's root", len(spans) - len(reached))
    return dict(sorted(roots.items(), key=lambda item: (item[1].start, item[0])))


def _visits(traces: list[list[Call]], nodes: list[str]) -> Visits:
    calls = [call for trace in traces for call in trace]
    place: dict[Call | None, int] = {None: -1, **{call: at for at, call in enumerate(calls)}}
    number = {node: at for at, node in enumerate(nodes)}
    times = {
        name: np.array([getattr(call, name) for call in calls]) / _MILLISECOND for name in ("y", "z", "start", "wire")
    }
    return Visits.of(
        round=np.repeat(np.arange(len(traces)), list(map(len, traces))),
        node=np.array([number[call.entry.node] for call in calls]),
        to=np.array([place[call.caller] for call in calls]),
        after=np.array([place[call.after] for call in calls]),
        awaited=np.array([(call.end - call.begin) / call.y if call.y and call.caller else 1.0 for call in calls]),
        weight=np.array([call.weight for call in calls]),
        failed=np.array([call.failed for call in calls]),
        **times,
    )
