"""`analyze` with a baseline: whose own signal changed, and what that did to the payoff."""

import numpy as np

from ssem_jax.analysis import inputs, summary
from ssem_jax.analysis.change.clarity import Clarity, clarity_of
from ssem_jax.analysis.change.comparison import Both, Comparison, PerNode
from ssem_jax.analysis.change.one_graph import compare_graph
from ssem_jax.analysis.change.routed import compare_routes
from ssem_jax.analysis.change.shares import Shares, shares_of
from ssem_jax.analysis.change.verdict import conclusions
from ssem_jax.analysis.links import with_known
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import describe_paths
from ssem_jax.analysis.result import Analysis
from ssem_jax.analysis.summary import Json, estimate
from ssem_jax.checks import whole
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log
from ssem_jax.io.logs.cells import some_of
from ssem_jax.io.logs.spans import under_all_traces
from ssem_jax.learn.stepwise.table import means
from ssem_jax.simulation.problem import Problem

_USUAL_CHOICE, _REPLICATES, _FEWEST_ROUNDS = 3, 400, 20
_UNUSED = ("costs", "budget", "minimise", "hour", "lags", "half_life", "agents", "replay_rounds")


def analyze_change(log: Log, baseline: Log, options: Options) -> Analysis:
    if unused := options.flags_among(*_UNUSED) + ["--question"] * (options.question != "fix"):
        raise InputError(f"{unused[0]} has no meaning beside --baseline, which asks what changed; drop one")
    choose = _USUAL_CHOICE if options.choose is None else whole("choose", options.choose)
    logs = _aligned(Both(baseline, log))
    options.tell("Fitting the baseline")
    if routed := inputs.uses_routes(baseline, options) and log.visits is not None:
        weights = _weights(logs.baseline, options, routed=True)
        comparison = compare_routes(logs, weights, options)
    else:
        has_z = log.z is not None and not inputs.derived_nodes(baseline, options.own_signal).all()
        (baseline, known), (log, _) = (with_known(each, options, has_z=has_z, needs_direction=False) for each in logs)
        inputs.check_size(baseline, "the baseline", _FEWEST_ROUNDS)
        logs, weights = Both(baseline, log), _weights(baseline, options, routed=False)
        inferred = inputs.derived_nodes(baseline, options.own_signal) | (not has_z)
        comparison = compare_graph(logs, known, inferred, weights, options)
    nodes = logs.now.nodes

    options.tell("Comparing the logs")
    rng, facts = np.random.default_rng(options.seed), summary.describe_question(logs.baseline, options, choose)
    clarity = clarity_of(comparison, rng)
    shares = shares_of(comparison, _REPLICATES if options.bootstrap is None else options.bootstrap, rng)
    ranking = np.argsort(-clarity.score, kind="stable").tolist()
    chosen = [
        node for node in ranking[:choose] if clarity.changed[node] or (node == ranking[0] and clarity.anything_changed)
    ]
    facts |= {
        "changed": bool(chosen),
        "chosen": [nodes[node] for node in chosen],
        "ranking": [nodes[node] for node in ranking],
        "effect": estimate(shares.effects[:, chosen].sum(1)),
        "payoff": {
            "baseline": float(comparison.payoff.baseline.mean()),
            "now": float(comparison.payoff.now.mean()),
            "change": estimate(shares.change),
            "moved": clarity.payoff_moved,
            "unexplained": estimate(shares.change - shares.effects.sum(1)),
        },
        "nodes": {
            name: {"chosen": node in chosen, "weight": float(weights[node])}
            | _describe(node, comparison, clarity, shares)
            for node, name in enumerate(nodes)
        },
        "paths": describe_paths(nodes, {node: comparison.spread(node) for node in chosen}),
        "edges": comparison.edges,
        "method": comparison.method,
        "data": summary.describe_data(logs.now, len(comparison.effects), None, routed=routed),
        "baseline": summary.describe_data(logs.baseline, len(comparison.payoff.baseline), None, routed=routed),
    }
    problem = Problem(comparison.model, choose=choose, names=nodes, oracle=False)
    return Analysis(facts | conclusions(facts), problem, None, {})


def _weights(log: Log, options: Options, *, routed: bool) -> PerNode:
    weights = inputs.weights_of(log, options, routed=routed)
    return np.ones(len(log.nodes)) if weights is None else weights


def _aligned(logs: Both[Log]) -> Both[Log]:
    """With the same nodes, in the same order."""
    baseline, log = logs
    if (found := np.isfinite(baseline.y).any(1).sum()) < _FEWEST_ROUNDS:
        raise InputError(f"the baseline has {found} rounds with a y, and needs {_FEWEST_ROUNDS}; give a longer one")
    if baseline.unit != log.unit and baseline.unit and log.unit:
        raise InputError(f"the log is in {log.unit}, and the baseline in {baseline.unit}; give both in one --unit")
    if (baseline.root is None) != (log.root is None):
        raise InputError("of the log and the baseline, only one holds spans; give two logs of one kind")
    if not set(log.nodes) & set(baseline.nodes):
        raise InputError(
            f"the log ({some_of(log.nodes, 4)}) and the baseline ({some_of(baseline.nodes, 4)}) share no node; "
            "give two logs of one network"
        )
    if baseline.root != log.root:
        logs = Both(*map(under_all_traces, logs))
    nodes = list(dict.fromkeys(logs.baseline.nodes + logs.now.nodes))
    return Both(*(each.at(nodes) for each in logs))


def _describe(node: int, comparison: Comparison, clarity: Clarity, shares: Shares) -> Json:
    mean_y = [float(means(y[:, [node]])[0]) if np.isfinite(y[:, node]).any() else None for y in comparison.y]
    rounds = [int(np.isfinite(own[:, node]).sum()) for own in comparison.own]
    return {
        "changed": bool(clarity.changed[node]),
        "score": float(clarity.score[node]),
        "standard_errors": float(clarity.standard_errors[node]),
        "seen_in_calls": bool(clarity.by_calls[node]),
        "own_signal": "unexplained" if comparison.inferred[node] else "recorded",
        "own_change": estimate(shares.own_change[:, node]),
        "effect": estimate(shares.effects[:, node]),
        "share": estimate(shares.of(node)),
        "baseline_mean_y": mean_y[0],
        "mean_y": mean_y[1],
        "baseline_rounds": rounds[0],
        "rounds": rounds[1],
    }
