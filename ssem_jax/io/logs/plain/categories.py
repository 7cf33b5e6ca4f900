"""Columns of text, and of True and False, as nodes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.log import Labels, Log
from ssem_jax.names import folded, spelled_as_known

_FALSE = ("false", "f", "no", "n", "off", "disabled", "falsch", "nein", "faux", "non")
_TRUE = ("true", "t", "yes", "y", "on", "enabled", "wahr", "ja", "vrai", "oui")
_FLAG_CODES = dict.fromkeys(_FALSE, 0) | dict.fromkeys(_TRUE, 1)
_NOTE = "Columns of text are not nodes: "


def is_flag(labels: Iterable[str | None]) -> bool:
    """Whether a column holds only True and False, yes and no, or the like."""
    words = {folded(label) for label in set(labels) if label is not None} - {""}
    return bool(words) and words <= _FLAG_CODES.keys()


def with_categories(logs: Sequence[Log], names: Sequence[str]) -> list[Log]:
    """The logs with the named `labels` as their last nodes, coded alike in all. Other names are passed over.

    Returns:
        Logs whose `levels` say what each value of such a node stands for.

    See Also:
        [Columns of text](logs.md#columns-of-text).
    """
    logs = list(logs)
    known = [name for log in logs for name in (*log.nodes, *log.labels)]
    # The first log's spelling names the node.
    headers = {folded(name): name for log in reversed(logs) for name in log.labels}
    wanted = dict.fromkeys(map(folded, spelled_as_known(list(names), known)))
    for name in (headers[key] for key in wanted if key in headers):
        columns = [log.labels.get(spelled_as_known([name], log.labels)[0]) for log in logs]
        levels, codes = _coding([column for column in columns if column is not None])
        logs = [_with_node(log, name, column, levels, codes) for log, column in zip(logs, columns, strict=True)]
    return logs


def labels_note(names: Sequence[str]) -> list[str]:
    """What the user is told of the labels that are not nodes."""
    advice = "Naming one in --links, --order, --target or --nodes makes it a node."
    return [f"{_NOTE}{some_of(names)}. {advice}"] if names else []


def _coding(columns: Sequence[Labels]) -> tuple[tuple[str, ...], dict[str, int]]:
    """The levels, and the code of each folded label."""
    if is_flag(label for column in columns for label in column):
        return ("false", "true"), _FLAG_CODES
    spelling: dict[str, str] = {}
    for column in columns:
        present = [label.strip() for label in column if label is not None and label.strip()]
        counts = Counter(map(folded, present))
        for label in sorted(Counter(present).items(), key=lambda item: (-counts[folded(item[0])], -item[1], item[0])):
            spelling.setdefault(folded(label[0]), label[0])
    return tuple(spelling.values()), {key: code for code, key in enumerate(spelling)}


def _with_node(log: Log, name: str, column: Labels | None, levels: tuple[str, ...], codes: dict[str, int]) -> Log:
    """A log that has the name as a node of numbers, as a frame has its Booleans, keeps those."""
    log = log.at(list(dict.fromkeys([*log.nodes, name])))
    at = log.nodes.index(name)
    log.traffic[at] = 1
    if column is not None:
        code_of = {label: codes.get(folded(label), np.nan) for label in set(column) - {None}}
        log.y[:, at] = [code_of.get(label, np.nan) for label in column]
    nodes = set(map(folded, log.nodes))
    notes = [note for note in log.notes if not note.startswith(_NOTE)]
    notes += labels_note([label for label in log.labels if folded(label) not in nodes])
    return replace(log, levels=log.levels | {name: levels}, notes=tuple(notes))
