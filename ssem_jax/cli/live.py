"""`ssem init`, `observe`, `correct`, `retract`, `add` and `retire`, which change a live agent."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from ssem_jax.cli.log_options import LogOptions, node_values
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError
from ssem_jax.live.prepared import PreparedAgent
from ssem_jax.names import joined, spelled_as_known, split_names
from ssem_jax.sizes import at_most

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log


def init(
    state: Path,
    *,
    choose: int | None = None,
    log: list[Path] | None = None,
    agent: str = "default",
    seed: int = 0,
    basis: str | None = None,
    weights: Path | None = None,
    costs: Path | None = None,
    budget: float | None = None,
    minimise: bool = False,
    question: Literal["source", "fix"] = "source",
    lags: int = 0,
    drift: str | None = None,
    links: Path | None = None,
    reading: LogOptions = LogOptions(),  # noqa: B008
) -> None:
    """Start a live agent on the nodes that --nodes names, or on those of --log.

    Args:
        state: The file to create.
        choose: The most nodes to select in a round.
        log: Past rounds to start warm from. Repeat the flag for several files.
        agent: A name, with settings after a colon.
        seed: Decides every draw.
        basis: Kinds of edge, such as linear,tanh. Left out, their shapes are learned.
        weights: A table of node,value: what each node counts for.
        costs: A table of node,value: what selecting each node costs.
        budget: The most that a round may cost.
        minimise: Seek the lowest total.
        question: With source, selecting a node lets its signal in. With fix, it keeps the signal out.
        lags: How many earlier rounds affect this one, up to 200.
        drift: detect, discount or window, to follow a network that changes.
        links: A table of from,to and optionally kind or probability: known edges.
    """
    from ssem_jax.io.logs import read_links  # polars is slow to import, and `suggest` must be quick

    if reading.nodes is None and not log:
        raise InputError("name the nodes with --nodes a,b,c, or take them from --log FILE")
    if choose is None and budget is None:
        raise InputError("say how many nodes to select with --choose S, or give a --budget")
    at_most("lags", lags)
    with progress("Reading the files") as tell:
        rounds, weight_of, cost_of = reading.read(log) if log else None, node_values(weights), node_values(costs)
        known = [] if links is None else [(link.source, link.target, link.kind) for link in read_links(links)]
        names = spelled_as_known(split_names(reading.nodes or ""), () if rounds is None else rounds.nodes)
        tell("Starting the agent")
        live = PreparedAgent.create(
            state,
            names,
            choose=choose,
            log=rounds,
            agent=agent,
            seed=seed,
            basis=split_names(basis or "") or None,
            weights=weight_of or {},
            costs=cost_of or {},
            budget=budget,
            minimise=minimise,
            question=question,
            lags=lags,
            drift=drift,
            links=known,
        )
    print(f"Started {state}")
    print(f"Nodes: {joined(names or (() if rounds is None else rounds.nodes))}")
    _print_remarks(live, rounds)


def observe(
    state: Path,
    *log: Path,
    context: Path | None = None,
    probability: float | None = None,
    reading: LogOptions = LogOptions(),  # noqa: B008
) -> None:
    """Teach a live agent the rounds of a log. They may be late, and a repeat counts once and fills gaps.

    Args:
        state: The agent's file.
        log: One or more logs.
        context: A table of node,value: the context of these rounds.
        probability: With which each of these rounds' sets was chosen, where the agent cannot work that out.
    """
    if not log:
        raise InputError("name the log to learn from: ssem observe STATE LOG")
    with progress("Reading the log") as tell:
        rounds, offsets = reading.read(log, needs_y=False), node_values(context)
        tell(f"Learning from {len(rounds.rounds)} rounds")
        live = PreparedAgent(state)
        new = live.observe_log(rounds, context=offsets, probability=probability)
    filled = f" Gaps filled in: {live.amended}." if live.amended else ""
    print(f"New rounds: {new}. Already known: {len(rounds.rounds) - new}.{filled}")
    _print_remarks(live, rounds)


def correct(
    state: Path,
    *log: Path,
    context: Path | None = None,
    trust: bool = False,
    reading: LogOptions = LogOptions(),  # noqa: B008
) -> None:
    """Put a log's values in place of those that a live agent has stored. Those that it leaves out stay.

    Args:
        state: The agent's file.
        log: One or more logs, of rounds that were observed.
        context: A table of node,value: the context of these rounds.
        trust: Never set these values aside as outliers.
    """
    if not log:
        raise InputError("name the log that has the right values: ssem correct STATE LOG")
    with progress("Learning from the corrected rounds"):
        rounds, offsets, live = reading.read(log, needs_y=False), node_values(context), PreparedAgent(state)
        changed = live.correct(rounds, context=offsets, trust=trust)
    print(f"Corrected rounds: {changed}. Unchanged: {len(rounds.rounds) - changed}.")
    _print_remarks(live, rounds)


def retract(state: Path, *, round: Annotated[list[str], Parameter(negative=(), allow_leading_hyphen=True)]) -> None:
    """Take rounds back, as if they had never been observed.

    Args:
        state: The agent's file.
        round: A round's id. Repeat the flag for several.
    """
    with progress("Learning from the other rounds again"):
        live = PreparedAgent(state)
        live.retract(*round)
    print(f"Rounds taken back: {live.amended}.")
    _print_remarks(live)


def add(state: Path, *, nodes: str, weights: Path | None = None, costs: Path | None = None) -> None:
    """Add nodes to a live agent, or bring retired ones back.

    Args:
        state: The agent's file.
        nodes: Names, with commas between them.
        weights: A table of node,value for them.
        costs: A table of node,value for them.
    """
    tables = {"weights": node_values(weights), "costs": node_values(costs)}
    with progress("Learning from every round again"):
        live = PreparedAgent(state)
        live.add(split_names(nodes), **tables)
    _print_remarks(live)


def retire(state: Path, *, nodes: str) -> None:
    """Stop suggesting and counting nodes. All that was learned is kept.

    Args:
        state: The agent's file.
        nodes: Names, with commas between them.
    """
    live = PreparedAgent(state)
    live.retire(split_names(nodes))
    _print_remarks(live)


def _print_remarks(live: PreparedAgent, log: "Log | None" = None) -> None:
    if log is not None:
        from ssem_jax.io.logs.log import remarks

        live.remarks = [*remarks(log.left_out, log.notes), *live.remarks]
    for line in live.remarks:
        print(line)
