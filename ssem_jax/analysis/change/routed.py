"""A comparison of two logs whose rounds carry their own edges."""

import numpy as np

from ssem_jax.analysis.change.comparison import Both, Comparison, PerNode, as_in_baseline
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.routed.answer import spread_of
from ssem_jax.analysis.routed.evidence import choose_recipe
from ssem_jax.analysis.routed.run import describe_links, describe_method, is_unexplained, sampled
from ssem_jax.io.logs import Log
from ssem_jax.learn.routed.export import to_graph, to_routes
from ssem_jax.learn.routed.fit import LinkRegression, Links
from ssem_jax.learn.routed.system import Interventions, Schedule
from ssem_jax.model import Model, Payoff, Wiring

_MOST_ROUNDS = 20_000  # each resample holds a count of them all


def compare_routes(logs: Both[Log], weights: PerNode, options: Options) -> Comparison:
    names, nodes = logs.now.nodes, len(weights)
    (before, rounds_before), (visits, rounds) = (sampled(log, most=_MOST_ROUNDS) for log in logs)
    recipe = None if logs.now.root is not None else choose_recipe(before, nodes, gains=options.gains)[0]
    normal = Links.exact(before, nodes) if recipe is None else LinkRegression(before, nodes, recipe).fit()
    links, unexplained = Links.exact(visits, nodes) if recipe is None else normal, is_unexplained(logs.now, options)
    baseline = normal.system(Schedule(before), unexplained=unexplained)
    now = links.system(Schedule(visits), unexplained=unexplained)
    sides = (baseline, rounds_before), (now, rounds)

    restored, singles = now.own.copy(), Interventions(visits, np.eye(nodes, dtype=bool))
    for node in range(nodes):
        restored[visits.node == node] = as_in_baseline(now.own[visits.node == node], baseline.own[before.node == node])
    effects, step = np.zeros((rounds, nodes)), 1e-6 * (np.abs(now.own).mean() or 1)
    effects[singles.round, singles.set] = -singles.by_round(singles.changes(now, now.own, restored), weights)
    nudged = singles.by_round(singles.changes(now, now.own, now.own + step), weights)

    y = Both(*(s.visits.sums(s.visits.weight * s.visits.y, (n, nodes)) for s, n in sides))
    width = len(links.keys) if recipe is None else 0
    wires = [
        s.visits.means(s.visits.wire, (n, width + 1), np.minimum(links.of(s.visits), width))[:, :-1] for s, n in sides
    ]
    payoff = Payoff(weights=weights)
    return Comparison(
        y=y,
        own=Both(*(s.visits.means(s.own, (n, nodes)) for s, n in sides)),
        payoff=Both(*(np.nan_to_num(part) @ weights for part in y)),
        inferred=np.zeros(nodes, bool),
        own_error=np.zeros(nodes),
        effects=effects,
        influence=singles.means(nudged, np.ones(rounds, int)) / step,
        spread=lambda node: spread_of(now, links, np.where(visits.node == node, restored, now.own), rounds),
        edge_error=lambda rng: np.zeros(nodes),
        wires=Both(*wires),
        wire_ends=np.array(links.pairs[:width], int).reshape(-1, 2),
        model=Model(
            to_graph(normal), to_routes(baseline, nodes, rounds_before), wiring=Wiring(removing=True), payoff=payoff
        ),
        edges=describe_links(names, now, links),
        method=describe_method(recipe),
    )
