"""`ssem suggest` and `status`, which change nothing."""

import json as jsonlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ssem_jax.cli.log_options import node_values
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError
from ssem_jax.io.live_file import stored_suggestion
from ssem_jax.live.prepared import PreparedAgent
from ssem_jax.live.status import set_aside_lines
from ssem_jax.names import joined, quoted, split_names


def suggest(
    state: Path,
    *,
    unavailable: str | None = None,
    context: Path | None = None,
    round: str | None = None,
    count: int | None = None,
    json: bool = False,
) -> None:
    """Print the nodes to select next, one per line.

    Args:
        state: The agent's file.
        unavailable: Nodes that cannot be selected this round, with commas between them.
        context: A table of node,value: what is known to enter each node this round.
        round: The coming round's id, for a fresh draw while earlier outcomes are still to come.
        count: Print so many different sets, one per line, for rounds that run in parallel.
        json: Print JSON. A single set comes with the probability that it was chosen.
    """
    asked: dict[str, Any] = {
        "unavailable": split_names(unavailable or ""),
        "context": node_values(context),
        "round": round,
    }
    if count is not None and count < 1:
        raise InputError(f"--count must be at least 1, not {count}")
    is_plain = not asked["unavailable"] and (context, round, count, json) == (None, None, None, False)
    live = PreparedAgent(state)
    names = stored_suggestion(state) if is_plain else None
    with progress("Choosing the nodes") if names is None else nullcontext():
        if count is not None:
            sets = live.suggest_many(count, **asked)
            lines = [_as_json([{"nodes": nodes} for nodes in sets])] if json else [*map(joined, sets)]
        else:
            lines = names = live.suggest(**asked) if names is None else names
            if json:
                lines = [_as_json({"nodes": names, "probability": live.probability(names, **asked)})]
    for line in lines:
        print(line)


def status(
    state: Path, *, json: bool = False, recommend: bool = True, tolerance: float = 0.01, confidence: float = 0.95
) -> None:
    """Say what a live agent has learned, and whether one may stop.

    Args:
        state: The agent's file.
        json: Print JSON.
        recommend: Work out the best set and the likely edges, which takes some seconds.
        tolerance: One may stop once the best set found is within this share of the best payoff.
        confidence: How sure that must be.
    """
    with progress("Working out the best set"):
        found = PreparedAgent(state).status(recommend=recommend, tolerance=tolerance, confidence=confidence)
    if json:
        print(_as_json(found))
        return
    print(f"{found['rounds']} rounds observed" + (f"; the last was {found['last_round']}" if found["rounds"] else ""))
    width = max(4, *(len(quoted(name)) for name in found["nodes"]))
    print(f"{'node':<{width}}  selected    mean z    mean y")
    for name, node in found["nodes"].items():
        means = "".join(
            f"{'-' if node[mean] is None else format(node[mean], '.4g'):>10}" for mean in ("mean_z", "mean_y")
        )
        print(f"{quoted(name):<{width}}  {node['selected']:>8}{means}{'  retired' * node['retired']}")
    if best := found.get("best"):
        print(f"Best set: {joined(best['nodes']) or 'none'}, with probability {best['probability_best']:.0%}")
        print(f"Its expected payoff: {best['value']:.4g} (90% interval {best['low']:.4g} to {best['high']:.4g})")
        print(_stopping(found["stop"], found["misfit"] is not None))
    if (misfit := found.get("misfit")) is not None:
        where = f" at {joined(misfit['nodes'])}" if misfit["nodes"] else ""
        print(f"Warning: the model does not fit the rounds{where}. The payoffs seen correct it; doubt its edges.")
    for edge in found.get("edges", []):
        print(f"Edge: {quoted(edge['from'])} -> {quoted(edge['to'])} ({edge['probability']:.0%})")
    for line in set_aside_lines(found["set_aside"]):
        print(line)


def _stopping(stop: dict[str, Any], misfit: bool) -> str:
    aim = f"within {100 * stop['tolerance']:g}% of the best payoff, with {100 * stop['confidence']:g}% confidence"
    if stop["may_stop"]:
        return f"You may stop: this set is {aim}."
    if misfit:
        return "Keep going: a model that does not fit cannot say when to stop."
    if seldom := stop["seen_too_seldom"]:
        return (
            f"Keep going: a rare value could still hide at {joined(seldom)}. Every node has to be seen "
            f"{stop['rounds_per_node']} times. Select those yourself, or let --agent default:explore=best-set do so."
        )
    if stop["shortfall"] is None:
        return "Keep going: the rounds do not yet say how far another set may lead."
    return f"Keep going: another set may earn up to {stop['shortfall']:.3g} more. The aim is {aim}."


def _as_json(content: Any) -> str:
    return jsonlib.dumps(content, indent=1, ensure_ascii=False)
