"""Pairs of logs whose change is known: false alarms, what is noticed, and whether intervals and trust hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy.signal import lfilter

from benchmarks.logs import World
from ssem_jax.analysis import analyze

NODES = 8
SPREAD = 0.15
_SETTLING = 300

Rows = Float[np.ndarray, "nodes rounds"]
Noise = Callable[[np.random.Generator, int], Rows]


def wandering(autocorrelation: float) -> Noise:
    def noise(rng: np.random.Generator, rounds: int) -> Rows:
        steps = rng.normal(0, np.sqrt(1 - autocorrelation**2), (NODES, rounds + _SETTLING))
        return lfilter([1], [1, -autocorrelation], steps)[:, _SETTLING:]

    return noise


NOISES: dict[str, Noise] = {
    "Independent, normal": wandering(0),
    "Independent, lognormal": lambda rng, rounds: (rng.lognormal(0, 1, (NODES, rounds)) - np.exp(0.5)) / 2.16,
    "Autocorrelation 0.8": wandering(0.8),
    "Autocorrelation 0.95": wandering(0.95),
    "Autocorrelation 0.95, under as much noise": lambda *size: (wandering(0.95)(*size) + wandering(0)(*size)) / 2**0.5,
}


@dataclass(frozen=True)
class Pair:
    """A kind of baseline and log. `shift` and `spread` are in deviations of the changed node's own signal."""

    noise: str = "Independent, normal"
    baseline: int = 300
    rounds: int = 30
    shift: float = 0.0
    spread: float = 1.0
    spikes: float = 0.0  # the share of rounds that are 20 deviations up
    silent: bool = False
    bystander: float = 0.0  # the shift of a node that feeds nothing
    edges: tuple[str, ...] = ("linear",)

    @property
    def changes(self) -> bool:
        return bool(self.shift or self.spread != 1 or self.spikes or self.silent)


class Outcome(NamedTuple):
    changed: bool
    is_right: bool  # the cause is chosen first, or there is none and none is chosen
    kinds: list[str]
    trust: str
    covers: bool | None  # the interval of the cause's effect holds the truth
    width: float  # of that interval, over the truth


def compared(pair: Pair, seed: int) -> Outcome:
    """The target is the node with most ancestors, and the cause is one of them or the target itself."""
    rng = np.random.default_rng(seed)
    world = World.random(seed, kinds=pair.edges, nodes=NODES)
    reach = np.abs(world.solve(np.eye(NODES))) > 0
    target = int(reach.sum(1).argmax())
    cause = int(rng.choice(np.flatnonzero(reach[target])))

    def drive(rounds: int, *, is_changed: bool, rng: np.random.Generator = rng) -> Rows:
        noise = NOISES[pair.noise](rng, rounds)
        spikes = 20 * (rng.random(rounds) < pair.spikes)
        if is_changed:
            noise[cause] = pair.spread * noise[cause] + pair.shift + spikes
        return world.means[:, None] + SPREAD * noise

    def frame(rounds: int, *, is_changed: bool) -> pl.DataFrame:
        y = world.solve(drive(rounds, is_changed=is_changed))
        if is_changed and pair.silent:
            y[cause] = np.nan
        idle = 0.5 + SPREAD * (NOISES[pair.noise](rng, rounds)[0] + is_changed * pair.bystander)
        return pl.DataFrame(dict(zip(world.names, y, strict=True)) | {"idle": idle})

    links = [(world.names[source], world.names[end]) for source, end, *_ in world.edges]
    options: dict[str, Any] = {"links": [*links, ("idle", world.names[target])], "target": world.names[target]}
    baseline = frame(pair.baseline, is_changed=False)
    summary = analyze(frame(pair.rounds, is_changed=True), baseline=baseline, **options).summary

    node = summary["nodes"][world.names[cause]]
    is_right = summary["chosen"][:1] == [world.names[cause]] * pair.changes
    covers = None
    width = np.nan
    if pair.shift:
        long = [drive(20_000, is_changed=is_changed, rng=np.random.default_rng(0)) for is_changed in (False, True)]
        truth = np.diff([world.solve(each)[target].mean() for each in long]).item()
        covers = node["effect"]["low"] <= truth <= node["effect"]["high"]
        width = (node["effect"]["high"] - node["effect"]["low"]) / abs(truth)
    return Outcome(summary["changed"], is_right, node["kinds"], summary["trust"]["level"], covers, width)


SIZES = ((60, 20), (300, 30), (300, 300))  # of the baseline and the log
FAULTS = {
    "A shift of 4, for 5 rounds": Pair(shift=4, rounds=5),
    "A shift of 2": Pair(shift=2),
    "A shift of 1, for 300 rounds": Pair(shift=1, rounds=300),
    "A shift of 4, against 40 rounds": Pair(shift=4, baseline=40, rounds=10),
    "A shift of 4, lognormal": Pair("Independent, lognormal", shift=4),
    "A shift of 4, autocorrelation 0.8": Pair("Autocorrelation 0.8", shift=4),
    "A shift of 8, autocorrelation 0.95": Pair("Autocorrelation 0.95", shift=8),
    "A shift of 8, curved edges": Pair(shift=8, edges=("linear", "tanh", "softplus")),
    "A shift of 4, and of 40 at a bystander": Pair(shift=4, bystander=40),
    "Three times the spread": Pair(spread=3, rounds=100),
    "A tenth of the spread": Pair(spread=0.1, rounds=100),
    "Spikes in one round of 20": Pair(spikes=0.05, rounds=300),
    "A node stops reporting": Pair(silent=True),
}
