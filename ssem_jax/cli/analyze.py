"""`ssem analyze`."""

import os
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from ssem_jax.cli.log_options import LogOptions
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError
from ssem_jax.names import split_names
from ssem_jax.sizes import at_most

Switch = Annotated[bool, Parameter(negative=())]

_PLAIN_READING = LogOptions()


def analyze(
    *logs: str,
    choose: int | None = None,
    out: Path = Path("out"),
    baseline: Annotated[tuple[str, ...], Parameter(consume_multiple=True, negative=(), show_default=False)] = (),
    since: str | None = None,
    target: str | None = None,
    question: Literal["fix", "source"] = "fix",
    own_signal: Literal["recorded", "unexplained"] = "recorded",
    weights: str | None = None,
    costs: Path | None = None,
    budget: float | None = None,
    minimise: Annotated[bool, Parameter(alias="--minimize", negative=())] = False,
    links: Path | None = None,
    reverse_links: Switch = False,
    routes: bool | None = None,
    only_links: Switch = False,
    order: str | None = None,
    ignore_route: Switch = False,
    basis: str | None = None,
    instruments: bool | None = None,
    gains: bool | None = None,
    hour: bool | None = None,
    lags: int | None = None,
    half_life: float | None = None,
    bootstrap: int | None = None,
    agents: str | None = None,
    replay_rounds: int | None = None,
    seed: int = 0,
    reading: LogOptions = _PLAIN_READING,
) -> None:
    """Fit a graph to a log, choose nodes, and write report.html, summary.json, model.json and nodes.csv.

    Args:
        logs: The files of one log.
        choose: The most nodes to choose. It may be left out when there is a --budget.
        out: The folder to write to.
        baseline: The files of a log of normal times. It asks what changed since then.
        target: The node whose y is the payoff. Left out, that is the total of all, or the root of traces.
        question: fix: removing whose own signals lowers the total most? source: whose cause the most on their own?
        own_signal: The log's z, or all that a node's parents do not explain. A log without z gets the second.
        weights: A table of node and weight, or the word traffic.
        costs: A table of node and cost.
        budget: The most that the chosen nodes may cost.
        minimise: Seek the smallest effect, not the largest.
        links: A table of from, to and optionally kind: required, forbidden, positive or negative. Or a matrix.
        reverse_links: Turn the links round, as for a graph of calls.
        routes: Let each round carry its own edges. Left out, traces and trips through a network do.
        only_links: Allow no edges but those in --links.
        order: Every node, causes first, with commas between them.
        ignore_route: Withhold the links and the order that the trips of a stop log show.
        basis: Kinds of edge, such as linear,sine. Left out, each edge gets the curve that suits it.
        instruments: Use z as instruments, which allows loops. Left out, a validation period decides.
        gains: Let a node's own signal enter through a fitted curve. Left out, a validation period decides.
        hour: Let the hour of day shift each node. Left out, a validation period decides.
        lags: How many earlier rounds y depends on, up to 5. Left out, a validation period decides between 0 and 1.
        half_life: For a network that drifts: the age, in rounds, at which a round counts half.
        bootstrap: How many resamples give the intervals, up to 10,000; 100 if left out, or 40 for over 60 nodes.
        agents: Those that replay the fitted model, with commas between them. Naming any asks for a replay.
        replay_rounds: The length of a simulated replay. Left out, there is none, or 300 with --agents.
        seed: Decides the resamples, the placebo and the replay.
    """
    at_most("--lags", lags)
    at_most("--bootstrap", bootstrap)
    at_most("--replay-rounds", replay_rounds)
    check_writable(out)
    if not logs and len(baseline) > 2:
        raise InputError("--baseline took every file that follows it; name the log's files before it")
    if not logs and len(baseline) == 2:
        baseline, logs = baseline[:1], baseline[1:]
    with progress("Reading the log") as tell:
        one_graph = routes is False or any([links, only_links, order, ignore_route, basis, instruments, hour, lags])
        log = reading.read(logs, whole_network=not one_graph)
        normal = reading.read(baseline, whole_network=not one_graph) if baseline else None
        import ssem_jax.analysis

        result = ssem_jax.analysis.analyze(
            log,
            choose=choose,
            baseline=normal,
            since=since,
            target=target,
            question=question,
            own_signal=own_signal,
            weights=weights,
            costs=costs,
            budget=budget,
            minimise=minimise,
            links=links,
            reverse_links=reverse_links,
            routes=routes,
            only_links=only_links,
            order=None if order is None else split_names(order),
            ignore_route=ignore_route,
            basis=basis,
            instruments=instruments,
            gains=gains,
            hour=hour,
            lags=lags,
            half_life=half_life,
            bootstrap=bootstrap,
            agents=agents,
            replay_rounds=replay_rounds,
            seed=seed,
            progress=tell,
        )
        tell("Writing the report")
        result.save(out)
    print(result)
    print(f"The report is at {out / 'report.html'}")


def check_writable(out: Path) -> None:
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {out}, as {nearest} is not a writable folder; give another --out")
