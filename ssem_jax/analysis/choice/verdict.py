"""The answer and the reasons to doubt it, in plain words."""

from collections.abc import Iterator

from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.analysis.phrases import amount, interval, listing, per_round, series, thin_tail
from ssem_jax.names import joined, quoted
from ssem_jax.report.page import number, percent
from ssem_jax.report.words import words_of

_FEWEST_RESAMPLES = 10
_FIRM = 0.9  # shares of the resamples in which the choice holds
_LOOSE = 0.7
_GRAVE = {"no_graph", "poor_fit", "placebo", "unstable", "direction", "exceeds_total", "early_running"}


def conclusions(summary: Json) -> Json:
    """The `verdict` in sentences, the `warnings`, and how far to `trust` the answer."""
    answer, doubts = _answer(summary), warnings(summary)
    sentences = [*answer[:2], *_deciding_cells(summary), *_chronic(summary), *_origins(summary), *answer[2:]]
    return {"verdict": sentences, "warnings": doubts, "trust": _trust(summary, doubts)}


def _trust(summary: Json, doubts: list[Json]) -> Json:
    codes = {each["code"] for each in doubts}
    effect = summary["effect"]
    near = summary["stability"]["within_one_percent"]
    if summary["stability"]["replicates"] < _FEWEST_RESAMPLES:
        return {"level": "unknown", "reason": "The log was resampled too few times to tell."}
    for is_so, level, reason in [
        (summary["deciding_cells"], "low", "A few extreme values decide the answer."),
        (
            summary["chosen"] and effect["low"] is not None and effect["low"] * effect["high"] <= 0,
            "low",
            "The effect could be zero.",
        ),
        (codes & _GRAVE and summary["edges"], "low", "The model does not bear out well; see the warnings."),
        (near < _LOOSE, "low", f"Another choice does better in {percent(1 - near)} of resamples of the log."),
        (near < _FIRM, "medium", f"Another choice does better in {percent(1 - near)} of resamples of the log."),
        (codes, "medium", f"The choice holds in {percent(near)} of resamples of the log, but see the warnings."),
    ]:
        if is_so:
            return {"level": level, "reason": reason}
    return {
        "level": "high",
        "reason": f"The choice holds in {percent(near)} of resamples of the log, and every check passed.",
    }


def _chronic(summary: Json) -> Iterator[str]:
    chosen, nodes = summary["chosen"], summary["nodes"]
    if chronic := [name for name in chosen if nodes[name]["chronic"]]:
        yield f"The effect of {listing(chronic)} is chronic: it is there in most stretches of the log."
    if sudden := [name for name in chosen if nodes[name]["chronic"] is False]:
        yield f"The effect of {listing(sudden)} is not chronic: most of it comes from a few incidents."


def _origins(summary: Json) -> Iterator[str]:
    if (origins := summary["origins"]) is not None and (total := summary["recorded_total"]) > 0:
        outside, inside, at_nodes = (origins[part]["value"] for part in ("outside", "inside", "at_nodes"))
        yield (
            f"Of the recorded total, {percent(outside / total)} ({amount(summary, outside)} per {summary['round']}) "
            f"is brought in from outside, and {percent(inside / total)} ({amount(summary, inside)}) arises inside. "
            f"Delay added at the stations causes {percent(at_nodes / total)} of the total."
        )


def _deciding_cells(summary: Json) -> Iterator[str]:
    if (found := summary["deciding_cells"]) is None:
        return
    words = words_of(summary)
    columns = {"y": words.value, "z": words.own}
    cells = [
        f"the {columns[cell['column']]} of {quoted(cell['node'])} in {summary['round']} {cell['round']} "
        f"({cell['value']:.6g})"
        for cell in found["cells"]
    ]
    size = amount(summary, found["effect"])
    change = (
        f"the effect would be {size}"
        if set(found["chosen"]) == set(summary["chosen"])
        else f"the choice would be {listing(found['chosen'])}, with an effect of {size}"
    )
    lead, them = ("One cell decides", "it") if len(cells) == 1 else ("A few cells decide", "them")
    yield f"{lead} this answer: {series(cells)}. Without {them}, {change}. Check {them} in the log."


def _answer(summary: Json) -> list[str]:
    chosen = summary["chosen"]
    effect = summary["effect"]
    words = words_of(summary)
    if not chosen:
        return ["No node is worth choosing: by the fitted model, every set does worse than none."]
    is_positive = effect["value"] >= 0
    if not is_positive and effect["low"] is not None:
        effect = effect | {"low": -effect["high"], "high": -effect["low"]}
    size = f"{amount(summary, abs(effect['value']))}{per_round(summary)}{interval(effect)}"
    whose = {"trip": "the delay added there", "trace": "the time spent there"}.get(
        summary["round"], "what arises there"
    )
    if summary["question"] == "fix":
        claim = f"Removing {whose} would {'lower' if is_positive else 'raise'} the {words.target}"
    else:
        claim = f"With all others silent, {whose} would {'raise' if is_positive else 'lower'} the {words.target}"
    sentences = [f"Choose {listing(chosen)}.", f"{claim} by {size}, knock-on effects included."]
    if (recorded := summary["recorded_total"]) > 0:
        share = percent(abs(effect["value"]) / recorded)
        sentences[1] += f" That is {share} of the recorded {amount(summary, recorded)}."
    if (same := summary["stability"]["same_set"]) is not None:
        sentences.append(f"The same set wins in {percent(same)} of resamples of the log.")
    for key, rule in (("largest_z", f"the largest {words.own}"), ("largest_y", f"the largest {words.value}")):
        simple = summary[key]
        if set(simple["nodes"]) == set(chosen):
            sentences.append(f"Simply taking {rule} gives the same set.")
        else:
            gap = amount(summary, simple["shortfall"]["value"])
            sentences.append(f"Simply taking {rule} ({listing(simple['nodes'])}) falls short by {gap}.")
    return sentences


def warnings(summary: Json) -> list[Json]:
    """Each has a `code` for programs and a `text` for people. The gravest come first."""
    found = [*_about_the_graph(summary), *_about_the_choice(summary), *_about_the_data(summary)]
    return [{"code": code, "text": text} for code, text in found]


def _about_the_graph(summary: Json) -> Iterator[tuple[str, str]]:
    evidence, method = summary["evidence"], summary["method"]
    errors = evidence["errors"]
    against = f"an error of {number(errors['model_static'])} against {number(errors['no_graph'])} with no graph"
    if evidence["predicted_from"] == "spans":  # the graph is measured
        return
    if not summary["edges"]:
        yield "no_graph", "The graph adds nothing: no edge was found, so each node is ranked by what arises there."
    elif not errors["model_static"] < 0.99 * errors["no_graph"]:
        yield "no_graph", f"The graph adds nothing on the final period: {against}. Do not rely on knock-on effects."
    elif evidence["gain_score"] < 2:
        yield "weak_graph", f"The graph's gain on the final period could be chance: {against}."
    if errors["model"] > 1.05 * errors.get("fixed_share", float("inf")) + 1e-6 * evidence["spread_of_y"]:
        yield (
            "poor_fit",
            f"One fixed share for all links predicts better than this model ({number(errors['fixed_share'])} against "
            f"{number(errors['model'])}), so the links may have changed within the log.",
        )
    if errors["model"] > 1.05 * errors.get("least_squares", float("inf")) + 1e-6 * evidence["spread_of_y"]:
        yield (
            "poor_fit",
            f"Plain least squares predicts better than this model ({number(errors['least_squares'])} against "
            f"{number(errors['model'])}), so the graph misses part of how effects spread.",
        )
    if method["unclear_direction"] > 0.25:
        yield (
            "direction",
            f"The data cannot tell the direction of {percent(method['unclear_direction'])} of the edge strength, "
            "so causes and effects may be swapped. Give --order or --links.",
        )
    if summary["data"]["trips_run_both_ways"] and summary["edges"] and not (method["loops"] or method["routes"]):
        yield (
            "direction",
            "Trips run both ways or in a ring, but the fitted graph runs one way, so causes and effects are "
            "swapped for some trips. Give --routes, or analyse each direction as a log of its own.",
        )
    if method["loops"] and not method["instruments"]:
        yield (
            "direction",
            "The links form loops, and the data cannot tell how much flows in each direction: without a record of "
            "what arises at each node (a column z), effects that go round a loop are likely to be overstated.",
        )
    if any(evidence["placebo_edges"]):
        yield "placebo", "The placebo failed: edges were found in shuffled rounds, so some edges here may be chance."
    if method["damped"] or any(summary["unsolved"].values()):
        yield (
            "unstable",
            "The fitted loops are unstable: they were weakened, or sets and resamples with no solution were left "
            "out. The size of the knock-on effects is not reliable.",
        )
    if missing := method["links_left_out"]:
        yield (
            "links",
            f"Known links were left out, for too few rounds that vary at both ends or for the wrong sign: "
            f"{series([joined(pair, ' to ') for pair in missing])}.",
        )


def _about_the_choice(summary: Json) -> Iterator[tuple[str, str]]:
    nodes, stability = summary["nodes"], summary["stability"]
    if far := [name for name, node in nodes.items() if node["outside_data"] > 0.1]:
        share = max(node["outside_data"] for node in nodes.values())
        yield (
            "extrapolation",
            f"The answer leans on extrapolation: in up to {percent(share)} of rounds it takes {listing(far)} "
            "outside the range in the log, where the edges' curves are guesses. The intervals are wider for that.",
        )
    total, is_routed = summary["recorded_total"], summary["method"]["routes"]
    if (far or is_routed) and summary["question"] == "fix" and summary["effect"]["value"] > 1.05 * total > 0:
        yield (
            "exceeds_total",
            f"The effect is larger than the whole recorded total of {amount(summary, total)}, so the model has values "
            "going below zero. If they have a floor, as when trains wait for their time, the real gain is smaller.",
        )
    if summary["data"]["waits"] and not is_routed and summary["question"] == "fix":
        yield (
            "early_running",
            "The trips of this log wait for their planned times, but one shared graph lets them leave early once "
            "a delay is removed, so its effects can be far off. --routes makes them wait.",
        )
    if stability["replicates"] and stability["within_one_percent"] < _FIRM:
        yield (
            "unstable_choice",
            f"The choice is not firm: in {percent(1 - stability['within_one_percent'])} of resamples another set "
            "is more than 1% better. See the runners-up.",
        )
    is_counted = is_routed or any(node["weight"] not in (0, 1) for node in nodes.values())
    if rare := [name for name in summary["chosen"] if nodes[name]["recorded"] < 0.6 and not is_counted]:
        shares = series([f"{quoted(name)} ({percent(nodes[name]['recorded'])})" for name in rare])
        yield (
            "rarely_recorded",
            f"Few rounds record {shares}. Effects are for a round in which every node takes part, so they are "
            "overstated if a gap means that the node was skipped."
            + " --routes counts only the trips that call there."
            * summary["data"]["has_routes"],
        )


def _about_the_data(summary: Json) -> Iterator[tuple[str, str]]:
    evidence, data, is_routed = summary["evidence"], summary["data"], summary["method"]["routes"]
    if data["rounds_fitted"] < max(200, 2 * len(summary["nodes"])):
        loss = "rare routes may be missing" if is_routed else "weak edges will have been missed"
        yield "few_rounds", f"Only {data['rounds_fitted']} rounds were fitted, so {loss}."
    if unknown := [name for name, node in summary["nodes"].items() if node["mean_z"] is None and not is_routed]:
        yield "no_signal", f"The log never shows what arises at {listing(unknown)}, which cannot be chosen."
    origins = summary["origins"]
    if origins is not None and origins["between_nodes"]["value"] > max(origins["at_nodes"]["value"], 0):
        yield (
            "unexplained",
            "More of the delay from inside arises between recorded stops than while standing, and this answer is about "
            "standing alone. --own-signal unexplained counts all that arises at a station or on the way to it.",
        )
    if evidence["predicted_from"] == "z" and evidence["errors"]["model"] ** 2 > 0.5 * evidence["spread_of_y"] ** 2:
        yield (
            "unexplained",
            "Most of the variation does not come from what the log records as arising at the nodes (its z), and this "
            "answer is about that alone. "
            "--own-signal unexplained counts all that arises at a node or on the way to it.",
        )
    yield from thin_tail(summary, data)
    for note in data["notes"]:
        if "exact multiple" in note:
            yield "duplicate", note
