"""The paper's railway experiment on any stop log: agents replay a model that was fitted to its hourly means."""

import argparse
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ssem_jax as ssem
from benchmarks.page import Page
from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.analysis.choice.replay import with_quick_oracle
from ssem_jax.analysis.fits.history import History
from ssem_jax.analysis.links import gather_known
from ssem_jax.analysis.study import check_size
from ssem_jax.io.logs import Link, Log, read_log
from ssem_jax.learn.stepwise.curves import LINE, Term
from ssem_jax.learn.stepwise.export import to_model
from ssem_jax.learn.stepwise.known import in_loops
from ssem_jax.learn.stepwise.network import Recipe, fit_network
from ssem_jax.model.bases import basis, scaled
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.task import Task
from ssem_jax.report.figures import choices_figure, graph_error_figure, regret_figure
from ssem_jax.simulation.summary import mean_and_error

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data" / "london-norwich"
FIGURES = ROOT / "out" / "reproduce"
STATIONS, CHOOSE, ROUNDS, RUNS = 20, 6, 342, 5
CHECK_EVERY = 9  # rounds between two looks at an agent's graph; it divides ROUNDS
JO = "jo:degree=3:form=sum:solver=network:cycles"
LINKS_ONLY = "JO, tuned, links only"
AGENTS = {
    "SSEM-UCB-JO, as printed": f"{JO}:paper",
    "SSEM-UCB-JO, tuned": JO,
    LINKS_ONLY: JO,
    "SEM-UCB": "sem-ucb",
    "CUCB": "cucb",
    "Uniform": "uniform",
}


@dataclasses.dataclass(frozen=True)
class Replay:
    """The fitted world. Its delays are in multiples of `unit`, since the paper's radii assume signals of size 1."""

    problem: ssem.Problem
    unit: float  # minutes
    delays: Float[Array, "nodes points"]  # quantiles of each station's y, at which edges are compared


def hourly(files: Sequence[Path]) -> Log:
    """With at most as many stations as the paper has: the busiest."""
    log = read_log(files, round="1h")
    if log.z is None or not log.links or not np.nansum(np.abs(log.z)):
        raise ValueError("the experiment needs a stop log with trips, and with delays on both arrival and departure")
    if len(log.nodes) > STATIONS:
        log = read_log(files, round="1h", nodes=[log.nodes[node] for node in np.argsort(-log.traffic)[:STATIONS]])
    check_size(log)
    return log


def fitted(log: Log) -> Replay:
    assert log.z is not None and log.links is not None
    unit, nodes = float(np.nanquantile(np.abs(log.z[log.z != 0]), 0.99)), len(log.nodes)
    links = [Link(*pair) for pair in log.links]
    known = gather_known(log, links=links, only_links=False, order=None, ignore_route=False, has_z=True)
    log = dataclasses.replace(log, y=log.y / unit, z=log.z / unit)
    cubic = Term("cubic", scale=float(np.nanquantile(np.abs(log.y), 0.998)))
    terms = (LINE, cubic, Term("tanh", float(np.nanmean(log.y)), float(np.nanstd(log.y))))
    table = History(log, np.zeros(nodes, bool), 0, None).until(len(log.rounds))
    # In a loop, least squares would count the same delay in both directions.
    network = fit_network(table, known, Recipe(terms, instruments=not known.settles_direction))
    problem = ssem.Problem(
        to_model(network, removing=False, payoff=ssem.Payoff()),
        choose=min(CHOOSE, 2 * nodes // 3),
        names=log.nodes,
        oracle=False,
        basis=basis(*(scaled(term.kind, shift=term.shift, scale=term.scale) for term in terms)),
        expert=Expert(nodes, required=known.required),
    )
    delays = np.nan_to_num(np.nanquantile(log.y, np.linspace(0.025, 0.975, 39), axis=0)).T
    return Replay(with_quick_oracle(problem), unit, jnp.asarray(delays))


@eqx.filter_jit
def graph_error(learned: ssem.Graph, true: ssem.Graph, delays: Float[Array, "nodes points"]) -> Float[Array, ""]:
    """The distance between all pairs' curves, as a share of the true ones' size. Intercepts take up their levels."""

    def curves(graph: ssem.Graph) -> Float[Array, "nodes nodes points"]:
        values = graph.term_values(delays[graph.terms.source])
        pairs = jnp.zeros((len(delays), *delays.shape)).at[graph.terms.target, graph.terms.source].add(values)
        return pairs - pairs.mean(2, keepdims=True)

    return jnp.linalg.norm(curves(learned) - curves(true)) / jnp.linalg.norm(curves(true))


def make_agent(name: str, task: Task) -> ssem.Agent:
    if name == LINKS_ONLY:
        assert task.expert is not None
        task = eqx.tree_at(lambda told: told.expert.forbidden, task, ~task.expert.required)
    return ssem.make_agent(AGENTS[name], task, horizon=ROUNDS)


def play(name: str, replay: Replay, runs: int) -> tuple[ssem.Trace, Float[np.ndarray, "runs checks"]]:
    """The traces, and the error of the graph as it is learned. That has no checks for an agent not of the paper."""
    problem, traces, errors = replay.problem, [], []
    agent = make_agent(name, problem.task)
    for key in jax.random.split(jax.random.key(0), runs):
        run, pieces = ssem.start(key, agent, problem), []
        for _ in range(ROUNDS // CHECK_EVERY):
            run, piece = ssem.advance(agent, problem, run, rounds=CHECK_EVERY)
            pieces.append(piece)
            if isinstance(agent, ComposedAgent) and not agent.has_posterior:
                errors.append(graph_error(agent.model(run.agent).graph, problem.model.graph, replay.delays))
        traces.append(jax.tree.map(lambda *parts: np.concatenate(parts), *pieces))
    return jax.tree.map(lambda *parts: np.stack(parts), *traces), np.array(errors).reshape(runs, -1)


def describe(log: Log, replay: Replay, runs: int) -> str:
    problem = replay.problem
    edges, oracle = np.asarray(problem.model.graph.adjacency), problem.oracle
    best = ", ".join(name for name, on in zip(log.nodes, oracle.best_x, strict=True) if on) or "empty"
    return (
        "**This is a simulation.** A log shows every station at once, so the agents replay a model fitted to all "
        f"{len(log.rounds):,} hours of {len(log.nodes)} stations. Its edges are sums of `u`, `u^3` and a scaled, "
        f"shifted `tanh`. It has one on {edges.sum()} of the {len(log.links or ())} direct links, and "
        f"{in_loops(edges).sum() or 'none'} of them lie in loops. Its best set of at most {problem.task.choose} is "
        f"{best}, with a total delay of {replay.unit * float(oracle.best):.1f} minutes per round.\n\n"
        f"SSEM-UCB-JO is `{JO}`: it must keep the direct links, and may add any other edge. "
        "With *links only*, which the paper does not have, it may not. Tuned scales are the "
        f"defaults, not fitted to this log. Each agent plays {runs} runs of {ROUNDS} rounds. Regret is in minutes per "
        "round, with a 95% interval over the runs. The graph's error is the distance of the learned curves from the "
        "model's, where a graph with no edges scores 1. A round is flagged for a NaN or an unsolved SEM."
    )


def with_interval(values: Float[np.ndarray, " runs"]) -> str:
    mean, error = mean_and_error(values)
    return f"{mean:.2f} ± {error or 0:.2f}"


def draw(replay: Replay, traces: Mapping[str, ssem.Trace], errors: Mapping[str, Float[np.ndarray, "..."]]) -> None:
    regrets = {name: replay.unit * np.asarray(trace.regret) for name, trace in traces.items()}
    checks = np.arange(CHECK_EVERY, ROUNDS + 1, CHECK_EVERY)
    choices = {name: np.asarray(trace.x) for name, trace in traces.items() if AGENTS[name] != "uniform"}
    figures = {
        "regret": regret_figure(regrets, unit="minutes"),
        "graph_error": graph_error_figure(checks, errors),
        "stations": choices_figure(choices, replay.problem.names),
    }
    FIGURES.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.suptitle("Railway replay: a simulation from the model fitted to the log", fontsize=10)
        figure.savefig(FIGURES / f"railway_{name}.png", dpi=130)


def report(page: Page, log: Log) -> None:
    replay, runs = fitted(log), 2 if page.quick else RUNS
    page.add(describe(log, replay, runs))
    traces, errors, rows = {}, {}, []
    for name in AGENTS:
        traces[name], error = play(name, replay, runs)
        if error.size:
            errors[name] = error
        regret = replay.unit * np.asarray(traces[name].regret)
        means = [with_interval(part.mean(1)) for part in (regret, regret[:, -ROUNDS // 10 :])]
        final = f"{np.median(error[:, -1]):.2f}" if error.size else ""
        rows.append([name, *means, final, np.sum(~traces[name].ok)])
    page.table(["Agent", "Regret", "In the last tenth", "Median final error of the graph", "Flagged rounds"], rows)
    page.add(f"The lowest regret is that of {min(traces, key=lambda name: traces[name].regret.mean())}.")
    draw(replay, traces, errors)
    page.add(f"The regret, the graph's error and the chosen stations are drawn in `{FIGURES.relative_to(ROOT)}/`.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="*", type=Path, metavar="LOG", help="stop logs; London to Norwich by default")


def main() -> None:
    page = Page("railway", "The railway experiment", arguments=add_arguments)
    given = page.arguments.logs
    files = given or sorted(DATA.glob("*.csv.gz"))
    if not files:
        print(f"There is no log in {DATA}, so the experiment is skipped. Give a stop log as an argument.")
        return
    try:
        log = hourly(files)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from error
    credit = "London Liverpool Street to Norwich, July to October 2019, from National Rail Enquiries' Darwin feed"
    page.add(f"Data: {', '.join(file.name for file in given) or credit}.")
    report(page, log)
    if not given:  # the recorded page is that of the default log
        page.write()


if __name__ == "__main__":
    main()
