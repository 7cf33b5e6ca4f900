"""What those who run a network call its figures."""

from typing import Any, NamedTuple

from ssem_jax.names import quoted


class Words(NamedTuple):
    value: str  # y
    own: str  # the own signal
    node: str
    target: str  # without an article


_BY_ROUND = {
    "trace": ("time", "own time", "service"),
    "trip": ("delay", "added delay", "station"),
    "round": ("value", "own part", "node"),
}


def words_of(summary: dict[str, Any]) -> Words:
    value, own, node = _BY_ROUND[summary["round"]]
    if summary["target"] is not None:
        target = f"{value} at {quoted(summary['target'])}"
    else:
        is_weighted = any(each["weight"] not in (0, 1) for each in summary["nodes"].values())
        what = "delay over all stops" if summary["round"] == "trip" else f"over all {node}s"
        target = f"{'weighted ' * is_weighted}total {what}"
    if summary["quantile"] is not None:
        target = f"p{100 * summary['quantile']:g} of the {target}"
    return Words(value, own, node, target)
