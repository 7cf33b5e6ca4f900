"""What changed, in plain words."""

from collections.abc import Callable, Iterator

from ssem_jax.analysis.summary import Json
from ssem_jax.analysis.verdict import amount, listing, payoff_name
from ssem_jax.names import quoted
from ssem_jax.report.page import number, percent

_FEW_ROUNDS = 10
_CLEAR_LEAD = 1.25  # of the first node's score over the second's


def conclusions(summary: Json) -> Json:
    doubts = [{"code": code, "text": text} for code, text in _warnings(summary)]
    return {"verdict": list(_verdict(summary)), "warnings": doubts, "trust": _trust(summary, doubts)}


def _interval(estimate: Json, show: Callable[[float], str] = number) -> str:
    return "" if estimate["low"] is None else f" (95% interval {show(estimate['low'])} to {show(estimate['high'])})"


def _verdict(summary: Json) -> Iterator[str]:
    payoff, nodes, chosen = summary["payoff"], summary["nodes"], summary["chosen"]
    if chosen:
        yield (
            f"The clearest change is at {quoted(chosen[0])}" + f", then {listing(chosen[1:])}" * (len(chosen) > 1) + "."
        )
    else:
        yield "Nothing changed clearly: no node's own signal differs from the baseline by more than chance."
    name = payoff_name(summary)
    yield (
        f"{name[0].upper()}{name[1:]} went from {number(payoff['baseline'])} to {amount(summary, payoff['now'])} per "
        f"{summary['round']}, a change of {number(payoff['change']['value'])}{_interval(payoff['change'])}."
    )
    for each in chosen:
        node, moved = nodes[each], nodes[each]["own_change"]["value"] or 0.0
        size = amount(summary, abs(moved)) + " per call" * (summary["round"] == "trace")
        share = f", or {percent(node['share']['value'])} of the change{_interval(node['share'], percent)}"
        yield (
            f"The own signal of {quoted(each)} {'rose' if moved > 0 else 'fell'} by {size}. With its knock-on effects, "
            f"that adds {amount(summary, node['effect']['value'])}{share * payoff['moved']}."
        )
        if node["seen_in_calls"]:
            yield (
                f"The calls that {quoted(each)} makes changed together on the wire, which points to it. "
                "That time counts towards its callees' shares."
            )


def _warnings(summary: Json) -> Iterator[tuple[str, str]]:
    nodes, rounds, method = summary["nodes"], summary["data"]["rounds"], summary["method"]
    if rounds < _FEW_ROUNDS:
        yield (
            "few_rounds",
            f"The log has only {rounds} round{'s' * (rounds > 1)}, so small changes are missed and shares are rough.",
        )
    if not (summary["edges"] or method["routes"]):
        yield (
            "no_graph",
            "No edge is known, so a node's own change cannot be told from one that it was passed. Give --links.",
        )
    if method["loops"] and not method["instruments"]:
        yield "direction", "The links form loops, so effects that go round them are likely to be overstated."
    rest = summary["payoff"]["unexplained"]["value"]
    if summary["payoff"]["moved"] and abs(rest) > abs(summary["payoff"]["change"]["value"]) / 2:
        causes = "another mix of routes, changes that overlap, or " if method["routes"] else "a changed edge, or "
        yield (
            "unexplained",
            f"The nodes' own signals leave {amount(summary, rest)} of the change unexplained. It may come from {causes}"
            "something outside them. --own-signal unexplained counts more than a recorded z.",
        )
    if summary["changed"] and not summary["payoff"]["moved"]:
        yield "payoff_unmoved", "The payoff's change could be chance, so shares of it say little."
    for key, where in (("baseline_rounds", "the baseline"), ("rounds", "the log")):
        if absent := [
            name for name, node in nodes.items() if not node[key] and node["rounds"] + node["baseline_rounds"]
        ]:
            yield (
                "not_compared",
                f"There is no own signal of {listing(absent)} in {where}, so nothing to compare there.",
            )


def _trust(summary: Json, doubts: list[Json]) -> Json:
    if not summary["changed"]:
        level = "medium" if summary["data"]["rounds"] < _FEW_ROUNDS else "high"
        return {"level": level, "reason": "Every node stays within what the baseline does by itself."}
    first, *others = (summary["nodes"][name] for name in summary["ranking"][:2])
    if not first["changed"]:
        return {"level": "low", "reason": "Something changed, but the change at the first node alone could be chance."}
    if any(_CLEAR_LEAD * other["score"] > first["score"] for other in others):
        return {
            "level": "medium",
            "reason": f"The change is beyond chance, but {quoted(summary['ranking'][1])} is close behind.",
        }
    if {each["code"] for each in doubts} - {"not_compared"}:
        return {"level": "medium", "reason": "The change is beyond chance and stands out, but see the warnings."}
    return {"level": "high", "reason": "The change is beyond chance, and stands out from all others."}
