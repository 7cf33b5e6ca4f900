"""Logs whose true effects are known: whether the intervals and the trust of a choice hold."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.signal import lfilter

from benchmarks.logs import World
from ssem_jax.analysis import analyze

NODES = 5
CHOOSE = 2
NEAR = 0.02  # a set within so much of the best is right


@dataclass(frozen=True)
class WanderingWorld(World):
    def draw(self, rounds: int, rng: np.random.Generator) -> np.ndarray:
        steps = rng.normal(0, np.sqrt(1 - 0.9**2), (2, len(self.means), rounds + 100))
        signals, noise = lfilter([1], [1, -0.9], steps)[..., 100:]
        return np.stack([self.means[:, None] + 0.15 * signals, self.noise * noise])


@dataclass(frozen=True)
class Kind:
    rounds: int
    edges: tuple[str, ...] = ("linear",)
    heavy: bool = False
    wanders: bool = False
    has_z: bool = True  # without it, the links are given


KINDS = {
    "Straight edges, 60 rounds": Kind(60),
    "Straight edges, 500 rounds": Kind(500),
    "Curved edges, 500 rounds": Kind(500, ("quadratic", "tanh", "softplus", "saturating")),
    "Heavy tails, 200 rounds": Kind(200, heavy=True),
    "Autocorrelation 0.9, 500 rounds": Kind(500, wanders=True),
    "Known links and no `z`, 60 rounds": Kind(60, has_z=False),
}


class Outcome(NamedTuple):
    is_right: bool
    trust: str
    covers: bool  # the interval of the chosen set's effect holds the truth
    nodes_cover: float  # the share of the single nodes' intervals that do
    width: float  # of the set's interval, over the truth


def outcome(summary: dict[str, Any], values: dict[frozenset[str], float]) -> Outcome:
    def covers(effect: dict[str, float], nodes: list[str]) -> bool:
        return effect["low"] <= values[frozenset(nodes)] <= effect["high"]

    truth = values[frozenset(summary["chosen"])]
    return Outcome(
        truth >= (1 - NEAR) * max(values.values()),
        summary["trust"]["level"],
        covers(summary["effect"], summary["chosen"]),
        float(np.mean([covers(node["total_effect"], [name]) for name, node in summary["nodes"].items()])),
        (summary["effect"]["high"] - summary["effect"]["low"]) / truth,
    )


def chosen(kind: Kind, seed: int) -> Outcome:
    world = World.random(seed, kinds=kind.edges, nodes=NODES, heavy=kind.heavy, noise=0.05)
    if kind.wanders:
        world = WanderingWorld(**vars(world))
    if kind.has_z:
        return outcome(analyze(world.log(kind.rounds, seed=seed), choose=CHOOSE).summary, world.values(CHOOSE, "fix"))
    world = replace(world, noise=0.0, edges=world.edges or [(0, 1, "linear", 0.5)])
    links = [(world.names[source], world.names[target]) for source, target, *_ in world.edges]
    log = world.log(kind.rounds, seed=seed, blur=0).drop("z")
    return outcome(analyze(log, choose=CHOOSE, links=links).summary, world.values(CHOOSE, "fix"))


def traced(traces: int, seed: int) -> Outcome:
    """A root that calls three services side by side, and then a fourth. Own times are lognormal."""
    rng = np.random.default_rng(seed)
    names = ["root", "a", "b", "c", "d"]
    typical = rng.uniform(10, 40, (NODES, 1))

    def total(own: np.ndarray) -> np.ndarray:
        return own[0] + own[1:4].max(0) + own[4]

    own = typical * rng.lognormal(0, 0.6, (NODES, traces))
    start = np.vstack([np.zeros((4, traces)), own[1:4].max(0)])
    end = np.vstack([total(own), (start + own)[1:]])
    span, trace = np.indices(own.shape).reshape(2, -1)
    ids = {"trace_id": trace + 1, "span_id": span + 1, "parent_id": np.minimum(span, 1)}
    times = {"start_ms": start.ravel() + 1000 * trace, "end_ms": end.ravel() + 1000 * trace}
    summary = analyze(pl.DataFrame(ids | {"service": np.array(names)[span]} | times), choose=CHOOSE).summary
    many = typical * rng.lognormal(0, 0.6, (NODES, 100_000))
    sets = [frozenset([first, second]) for first in names for second in names]
    values = {each: (total(many) - total(many * ~np.isin(names, list(each))[:, None])).mean() for each in sets}
    return outcome(summary, values)
