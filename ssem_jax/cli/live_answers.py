"""`ssem suggest`, `status` and `evaluate`, which change nothing."""

import json as jsonlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ssem_jax.cli.live import node_values, open_agent
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError
from ssem_jax.io.live_file import stored_suggestion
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
    names = stored_suggestion(state) if is_plain else None
    with progress("Choosing the nodes") if names is None else nullcontext():
        if count is not None:
            sets = open_agent(state).suggest_many(count, **asked)
            lines = [_as_json([{"nodes": nodes} for nodes in sets])] if json else [*map(joined, sets)]
        else:
            lines = names = open_agent(state).suggest(**asked) if names is None else names
            if json:
                lines = [_as_json({"nodes": names, "probability": open_agent(state).probability(names, **asked)})]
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
        found = open_agent(state).status(recommend=recommend, tolerance=tolerance, confidence=confidence)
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
    from ssem_jax.live.status import set_aside_lines

    for line in set_aside_lines(found["set_aside"]):
        print(line)


def evaluate(state: Path, *, nodes: str | None = None, agent: str | None = None, json: bool = False) -> None:
    """Estimate what another set, or another agent, would have earned in the rounds observed.

    Args:
        state: The agent's file. `ssem init --log` makes one from a log of past choices.
        nodes: The set to hold in every round, with commas between its nodes.
        agent: The agent to play, with settings after a colon.
        json: Print JSON.
    """
    if (nodes is None) == (agent is None):
        raise InputError("say what to evaluate, with either --nodes a,b or --agent NAME")
    with progress("Playing the rounds again"):
        found = open_agent(state).evaluate(None if nodes is None else split_names(nodes), agent=agent)
    if json:
        print(_as_json(found))
        return
    for label, names in [
        ("By the model", ("value", "low", "high")),
        ("By the rounds that made the same choice", ("weighted", "weighted_low", "weighted_high")),
    ]:
        if None not in (figures := [found[name] for name in names]):
            print("{}: {:.4g} per round (90% interval {:.4g} to {:.4g})".format(label, *figures))
    print(f"Rounds that made the same choice: {found['matched_rounds']:.0f}")
    if found["unseen"]:
        print(f"The log cannot tell: it never set {joined(found['unseen'])} in the way that this would.")
    elif not found["supported"]:
        print("The log cannot tell: the model does not fit it, and few rounds made the same choice.")
    elif found["misfit"]:
        print("Warning: the model does not fit the rounds, so this rests on those that made the same choice.")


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
