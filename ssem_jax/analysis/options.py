"""The keywords of `analyze`, which are also the flags of its command. Nothing here imports JAX."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ssem_jax.errors import InputError, unknown
from ssem_jax.sizes import at_most, whole

NodeValues = Mapping[str, float] | str | Path

SHORTEST_HALF_LIFE = 25
_USUAL_CHOICE = 3  # of nodes that changed
_ONE_GRAPH = ("links", "only_links", "order", "ignore_route", "basis", "instruments", "hour", "lags")
_NOT_COMPARED = ("costs", "budget", "minimise", "hour", "lags", "half_life", "agents", "replay_rounds")


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """What is asked of a log, and how it is to be fitted.

    Attributes:
        choose: The most nodes to choose. It may be left out beside a budget, and is 3 beside a baseline.
        baseline: A log of normal times. It asks what changed since then.
        since: A time or a round. What came before it is the baseline, and the rest is compared with that.
        target: The node that matters, a quantile such as p99, or both, as in web:p99. Left out, that is the mean of
            the total of all nodes, or of the root of traces.
        question: With fix, removing what arises at which nodes lowers the target most? With source, which cause the
            most on their own?
        own_signal: What arises at a node is the log's z, or all that its parents do not explain. A log without z gets
            the second.
        weights: A table of node and weight, or the word traffic. In Python, also a mapping.
        costs: A table of node and cost. In Python, also a mapping.
        budget: The most that the chosen nodes may cost.
        minimise: Seek the smallest effect, not the largest.
        links: A table of from, to and optionally kind (required, forbidden, positive or negative), or a matrix. In
            Python, also a list of tuples.
        reverse_links: Turn the links round, as for a graph of calls.
        routes: Let each round carry its own edges. Left out, traces and trips through a network do.
        only_links: Allow no edges but the links, within a round or from earlier ones.
        order: Every node, causes first.
        ignore_route: Withhold the links and the order that the trips of a stop log show.
        basis: Kinds of edge, such as linear,sine. Left out, each edge gets the curve that suits it.
        instruments: Use z as instruments, which allows loops. Left out, a validation period decides.
        gains: Let what arises at a node enter through a fitted curve. Left out, a validation period decides.
        hour: Let the hour of day shift each node. Left out, a validation period decides.
        lags: How many earlier rounds a node depends on, up to 5. Left out, a validation period decides between 0 and 1.
        half_life: For a network that drifts, the age in rounds at which a round counts half.
        bootstrap: How many resamples give the intervals, up to 10,000; 100 if left out, or 40 for over 60 nodes.
        agents: Those that replay the fitted model, with commas between them. In Python, also what `make_agent` takes,
            by name. Naming any asks for a replay.
        replay_rounds: The length of a simulated replay. Left out, there is none, or 300 if agents are named.
        seed: Decides the resamples, the placebo and the replay.
        progress: Is told of each step.
    """

    choose: int | None = None
    baseline: Any = None
    since: Any = None
    target: str | None = None
    question: Literal["fix", "source"] = "fix"
    own_signal: Literal["recorded", "unexplained"] = "recorded"
    weights: NodeValues | None = None
    costs: NodeValues | None = None
    budget: float | None = None
    minimise: bool = False
    links: Any = None
    reverse_links: bool = False
    routes: bool | None = None
    only_links: bool = False
    order: Sequence[str] | None = None
    ignore_route: bool = False
    basis: Any = None
    instruments: bool | None = None
    gains: bool | None = None
    hour: bool | None = None
    lags: int | None = None
    half_life: float | None = None
    bootstrap: int | None = None
    agents: str | Mapping[str, Any] | None = None
    replay_rounds: int | None = None
    seed: int = 0
    progress: Callable[[str], None] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())
        if self.question not in ("fix", "source"):
            raise unknown("question", self.question, ("fix", "source"))
        if self.own_signal not in ("recorded", "unexplained"):
            raise unknown("own signal", self.own_signal, ("recorded", "unexplained"))
        if self.baseline is not None and self.since is not None:
            raise InputError("--baseline and --since both say what normal is; drop one")
        unused = self._flags_among(*_NOT_COMPARED) + ["--question"] * (self.question != "fix")
        if self.compares and unused:
            asking = "--since" if self.baseline is None else "--baseline"
            raise InputError(f"{unused[0]} has no meaning beside {asking}, which asks what changed; drop one")
        if self.reverse_links and self.links is None:
            raise InputError("--reverse-links turns round the links of --links; give those, or drop it")
        if self.choose is None and self.budget is None and not self.compares:
            raise InputError("say how many nodes to choose with --choose, or give a --budget")
        counts = {
            "--lags": self.lags,
            "--bootstrap": self.bootstrap,
            "--replay-rounds": self.replay_rounds,
            "--seed": self.seed,
        }
        for name, value in counts.items():
            whole(name, 0 if value is None else value, least=0)
        at_most("--lags", self.lags)
        at_most("--bootstrap", self.bootstrap)
        at_most("--replay-rounds", self.replay_rounds)
        if self.seed >= 2**32:
            raise InputError("--seed must be below 2**32")
        if self.half_life is not None and not self.half_life >= SHORTEST_HALF_LIFE:
            raise InputError(f"--half-life must be at least {SHORTEST_HALF_LIFE} rounds, or too few are left to fit")

    @property
    def compares(self) -> bool:
        return self.baseline is not None or self.since is not None

    @property
    def most_chosen(self) -> int | None:
        return _USUAL_CHOICE if self.choose is None and self.compares else self.choose

    @property
    def one_graph_flags(self) -> list[str]:
        """Those given that describe one graph for all rounds."""
        return self._flags_among(*_ONE_GRAPH)

    @property
    def allows_routes(self) -> bool:
        return self.routes is not False and not self.one_graph_flags

    @property
    def specs(self) -> Mapping[str, Any]:
        """The agents of the replay, if one is asked for."""
        if self.replay_rounds == 0 or (self.agents is None and self.replay_rounds is None):
            return {}
        from ssem_jax.agents.registry import split_specs  # the agents are slow to import, and seldom needed

        agents = "default" if self.agents is None else self.agents
        return {spec: spec for spec in split_specs(agents)} if isinstance(agents, str) else agents

    def _flags_among(self, *names: str) -> list[str]:
        given = [
            name
            for name in names
            if (value := getattr(self, name)) is not None and not (np.isscalar(value) and not value)
        ]
        return [f"--{name.replace('_', '-')}" for name in given]

    def tell(self, step: str) -> None:
        if self.progress is not None:
            self.progress(step)
