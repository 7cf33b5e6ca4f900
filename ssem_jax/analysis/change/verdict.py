"""What changed, in plain words."""

from collections.abc import Iterator

from ssem_jax.analysis.change.aspects import CLEAR
from ssem_jax.analysis.change.noticing import FEW_ROUNDS
from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.analysis.phrases import amount, interval, listing, per_round, series, thin_tail
from ssem_jax.names import quoted
from ssem_jax.report.page import number, percent
from ssem_jax.report.words import words_of

_FEW_INDEPENDENT_ROUNDS = 30
_CLEAR_LEAD = 1.5  # of the first node's score over the second's


def conclusions(summary: Json) -> Json:
    doubts = [{"code": code, "text": text} for code, text in _warnings(summary)]
    level, reason = _trust(summary, {each["code"] for each in doubts})
    return {"verdict": list(_verdict(summary)), "warnings": doubts, "trust": {"level": level, "reason": reason}}


def _verdict(summary: Json) -> Iterator[str]:
    chosen = summary["chosen"]
    yield _headline(summary)
    yield _about_the_target(summary)
    for name in chosen:
        if loop := _loop_of(summary, name):
            yield f"The loop of {listing(loop['nodes'])} {_effect(summary, loop) or 'changed'}."
        else:
            yield from _about_a_node(summary, name)
    apart = [name for name in summary["without_effect"] if name not in chosen]
    if apart:
        kinds = [f"{quoted(name)} ({', '.join(summary['nodes'][name]['kinds']) or 'in a loop'})" for name in apart]
        yield f"Also changed, with little or no effect on the {words_of(summary).target}: {series(kinds)}."


def _headline(summary: Json) -> str:
    chosen = summary["chosen"]
    words = words_of(summary)
    if not chosen and summary["nodes"][summary["ranking"][0]]["standard_errors"] > CLEAR:
        return f"Nothing changed beyond chance, but {quoted(summary['ranking'][0])} comes close, and is worth a look."
    if not chosen:
        return f"Nothing changed clearly: no {words.node} differs from the baseline by more than chance."
    if loop := _loop_of(summary, chosen[0]):
        return f"The change is in the loop of {listing(loop['nodes'])}, and the log cannot tell which of them changed."
    places = [summary["nodes"][name].get("service", name) for name in chosen]
    named = quoted(places[0]) + f", then {listing(places[1:])}" * (len(places) > 1)
    if not summary["nodes"][chosen[0]]["changed"]:
        return f"Something changed, but the log cannot tell where. The likeliest place is {named}."
    if (parent := summary["nodes"][chosen[0]]["may_follow"]) is not None:
        return f"The clearest change is at {named}, but {quoted(chosen[0])} may only follow {quoted(parent)}."
    if chosen[0] in summary["without_effect"] and "reporting" not in summary["nodes"][chosen[0]]["kinds"]:
        return f"The clearest change is at {named}, with no effect to be seen on the {words.target}."
    return f"The clearest change is at {named}."


def _about_the_target(summary: Json) -> str:
    payoff = summary["payoff"]
    if payoff["now"] is None:
        if summary["target"] is not None:
            return f"The log has no {words_of(summary).target}, so no effect on it is known."
        if summary["services"]:
            return "The metrics share no unit, so there is no total. Each is measured against its own usual size."
        return (
            "Nothing says that the nodes share a unit, so there is no total. Each is measured against its own usual "
            "size. If they do share one, give --unit."
        )
    return (
        f"The {words_of(summary).target} went from {number(payoff['baseline'])} to {amount(summary, payoff['now'])}"
        f"{per_round(summary)}, a change of {number(payoff['change']['value'])}{interval(payoff['change'])}."
    )


def _about_a_node(summary: Json, name: str) -> Iterator[str]:
    node = summary["nodes"][name]
    kinds = node["kinds"] or (["mix"] if "mix" in node else ["level"] * (node["own_change"]["value"] is not None))
    sentences = [_change(summary, name, kind) for kind in kinds]
    effect = _effect(summary, node)
    if effect and {"level", "mix", "calls"} & set(kinds) and name not in summary["without_effect"]:
        sentences.append(f"With its knock-on effects, that {effect}.")
    elif effect and "spread" in kinds and summary["quantile"] is not None:
        sentences.append(f"That {effect}.")
    if sentences:
        yield " ".join(sentences)
    if node["seen_in_calls"]:
        yield (
            f"The calls that {quoted(name)} makes changed together on the wire, which points to it. "
            "That time counts towards the shares of the services that it calls."
        )


def _change(summary: Json, name: str, kind: str) -> str:
    node = summary["nodes"][name]
    has_inputs = summary["method"]["routes"] or any(edge["to"] == name for edge in summary["edges"])
    what = words_of(summary).own if has_inputs or node["own_signal"] == "recorded" else "value"
    subject = f"{what} of {quoted(name)}"
    if kind == "level":
        moved = node["own_change"]["value"] or 0.0
        size = amount(summary, abs(moved)) + " per call" * (summary["round"] == "trace")
        return f"The {subject} {'rose' if moved > 0 else 'fell'} by {size} on average."
    before = node[kind]["baseline"]
    now = node[kind]["now"]
    if kind == "spread":
        if max(before, now) < 1.2 * min(before, now):
            return f"The {subject} varies in another way than before, though about as widely."
        spread = "Its spread" if "level" in node["kinds"] else f"The spread of the {subject}"
        return f"{spread} went from {number(before)} to {amount(summary, now)} (standard deviation)."
    if kind == "calls":
        if not now:
            return f"{quoted(name)} is no longer called, or has stopped reporting."
        per = "for each call of its callers" if summary["round"] == "trace" else "per trip"
        return f"{quoted(name)} is called {number(now)} times {per}, against {number(before)} before."
    if kind == "reporting" and not now:
        return f"{quoted(name)} has stopped reporting. It reported in {percent(before)} of the rounds before."
    shares = {
        "errors": f"{quoted(name)} fails with an error of its own in {percent(now, 1)} of its calls",
        "reporting": f"{quoted(name)} reports in {percent(now)} of the rounds",
        "mix": f"The mix of {quoted(name)} changed: it is {node[kind].get('level')} in {percent(now)} of the rounds",
    }
    return f"{shares[kind]}, against {percent(before, int(kind == 'errors'))} before."


def _effect(summary: Json, entry: Json) -> str:
    if (effect := entry["effect"]["value"]) is None:
        return ""
    text = f"{'adds' if effect >= 0 else 'takes off'} {amount(summary, abs(effect))}"
    if not summary["payoff"]["moved"]:
        return text
    return f"{text}, or {percent(entry['share']['value'])} of the change{interval(entry['share'], percent)}"


def _loop_of(summary: Json, name: str) -> Json | None:
    return next((loop for loop in summary["loops"] if name in loop["nodes"]), None)


def _warnings(summary: Json) -> Iterator[tuple[str, str]]:
    payoff = summary["payoff"]
    method = summary["method"]
    words = words_of(summary)
    if (rounds := summary["data"]["rounds"]) < FEW_ROUNDS:
        count = f"{rounds} {summary['round']}{'s' * (rounds > 1)}"
        yield "few_rounds", f"The log has only {count}, so small changes are missed and shares are rough."
    if (independent := summary["baseline"]["independent_rounds"]) < _FEW_INDEPENDENT_ROUNDS and not summary["changed"]:
        yield (
            "wandering",
            f"At one {words.node} or more, the baseline is worth only about {independent:.0f} independent rounds, so "
            "only a large change would show there. Give a longer baseline.",
        )
    yield from thin_tail(summary, summary["data"], summary["baseline"])
    if not (summary["edges"] or method["routes"]) and len(summary["nodes"]) > 1:
        yield (
            "no_graph",
            "No edge is known, so a node's own change cannot be told from one that it was passed. Give --links.",
        )
    if method["loops"] and not method["instruments"]:
        yield "direction", "The links form loops, so the log cannot tell how much flows in each direction."
    for name in summary["chosen"]:
        if (parent := summary["nodes"][name]["may_follow"]) is not None:
            yield (
                "missing_link",
                f"In the baseline {quoted(name)} moves with {quoted(parent)}, which the links do not explain, so it "
                f"may only have been passed the change. If {quoted(parent)} feeds it, add that link to --links.",
            )
    rest = payoff["unexplained"]["value"]
    if payoff["moved"] and rest is not None and abs(rest) > abs(payoff["change"]["value"]) / 2:
        causes = "another mix of routes, changes that overlap," if method["routes"] else "a changed edge"
        yield (
            "unexplained",
            f"The changes at the {words.node}s leave {amount(summary, rest)} of the change unexplained. It may come "
            f"from {causes} or something outside them. --own-signal unexplained counts more than a recorded z.",
        )
    first = summary["nodes"][summary["ranking"][0]]
    if {"level", "mix"} & set(first["kinds"]) and payoff["now"] is not None and not payoff["moved"]:
        yield "payoff_unmoved", f"The change in the {words.target} could be chance, so shares of it say little."
    for key, where in (("baseline_rounds", "the baseline"), ("rounds", "the log")):
        nodes = summary["nodes"].items()
        if absent := [name for name, node in nodes if not node[key] and node["rounds"] + node["baseline_rounds"]]:
            yield "not_compared", f"There is no {words.value} of {listing(absent)} in {where}, so none to compare."


def _trust(summary: Json, codes: set[str]) -> tuple[str, str]:
    nodes = summary["nodes"]
    name, *others = summary["ranking"]
    first = nodes[name]
    if not summary["changed"]:
        if first["standard_errors"] > CLEAR:
            return "low", f"{quoted(name)} may have changed, but among so many comparisons that could be chance."
        if codes & {"few_rounds", "wandering", "thin_tail"}:
            return "medium", "All stays within what the baseline does by itself, but only a large change would show."
        return "high", "All stays within what the baseline does by itself."
    if first["changed"] is None:
        return "low", "The loop changed beyond chance, but the log cannot tell its nodes apart."
    if not first["changed"]:
        return "low", f"Something changed, but the change at {quoted(name)} alone could be chance."
    if (parent := first["may_follow"]) is not None:
        return "low", f"The log cannot tell whether {quoted(name)} changed, or only follows {quoted(parent)}."
    if first["link_in_doubt"] and name not in summary["without_effect"]:
        return "low", f"{quoted(name)} changed beyond chance, but the log cannot tell whether that moved the target."
    rivals = [other for other in others if nodes[other].get("service", other) != first.get("service", name)]
    if rivals and _CLEAR_LEAD * nodes[rivals[0]]["score"] > first["score"]:
        return "medium", f"The change is beyond chance, but {quoted(rivals[0])} is close behind."
    if codes - {"not_compared"}:
        return "medium", "The change is beyond chance and stands out, but see the warnings."
    return "high", "The change is beyond chance, and stands out from all others."
