"""How the regret of the paper's algorithms grows, how well the graph is learned, and the network solver's error."""

import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from benchmarks.page import Page
from ssem_jax.model.network_solver import Network
from ssem_jax.simulation.presets import PRESETS, draw_signals, draw_weights

NODES, CHOOSE = 6, 3
KINDS = ("linear", "quadratic")


def quadratic_problem(seed: int) -> ssem.Problem:
    """Squares run only from the first half of the nodes to the second, so the payoff has degree 2."""
    random = np.random.default_rng(seed)
    target, source = np.indices((NODES, NODES))
    edges = (target > source) & (random.random((NODES, NODES)) < 0.4)
    squared = (source < NODES // 2) & (target >= NODES // 2)
    weights = np.stack([edges & ~squared, edges & squared], axis=2) * random.uniform(0.4, 0.7, (NODES, NODES, 1))
    graph = ssem.Graph.from_dense(ssem.basis(KINDS), jnp.asarray(weights), cyclic=False)
    laws = ssem.signals.normal(random.uniform(0.35, 0.65, NODES), random.uniform(0.04, 0.12, NODES))
    return ssem.Problem(ssem.Model(graph, laws), choose=CHOOSE, basis=KINDS, noise_z=0.02, noise_y=0.01)


def growth(page: Page) -> None:
    rounds, instances = (20_000, 2) if page.quick else (100_000, 6)
    problems, rows = [quadratic_problem(seed) for seed in range(instances)], []
    for spec in (f"{name}{suffix}" for name in ("jo", "ssem-ucb", "norm") for suffix in ("", ":paper")):
        agent = ssem.make_agent(f"{spec}:degree=2", problems[0].task)
        traces = [ssem.simulate(jax.random.key(seed), agent, each, rounds=rounds) for seed, each in enumerate(problems)]
        totals = np.cumsum([trace.regret for trace in traces], axis=1, dtype=float)[:, [rounds // 10 - 1, -1]]
        early, late = totals.mean(0)
        exponent, worst = np.log10(late / early), np.log10(totals[:, 1] / totals[:, 0]).max()
        rows.append([f"`{spec}`", f"{early:,.1f}", f"{late:,.1f}", f"{exponent:.2f}", f"{worst:.2f}"])
    page.add(
        f"## Growth of regret\n\nThe mean cumulative regret on {instances} quadratic problems (N = {NODES}, "
        f"s = {CHOOSE}, q = 2, so the remainder is zero)."
    )
    page.table(["Agent", f"At {rounds // 10:,} rounds", f"At {rounds:,}", "Exponent", "Worst instance"], rows)


def edges_found(page: Page) -> None:
    scores = []
    for key in map(jax.random.key, range(3 if page.quick else 30)):
        problem = ssem.preset("sine", key)
        agent = ssem.ssem_ucb_jo(problem.task.n_arms, problem.task.choose, **problem.task.told())
        run, _ = ssem.advance(agent, problem, ssem.start(key, agent, problem), rounds=1000)
        found, true = agent.model(run.agent).graph.adjacency, problem.model.graph.adjacency
        scores.append(float(2 * (found & true).sum() / (found.sum() + true.sum())))
    page.add("## Edges found\n\n`jo` on `sine`, after 1,000 rounds of its own choices.")
    page.table(
        ["Instances", "Mean F1", "Lowest", "Exactly right"],
        [[len(scores), f"{np.mean(scores):.3f}", f"{min(scores):.2f}", scores.count(1)]],
    )


def network_error(page: Page) -> None:
    rows, instances = [], 1 if page.quick else 2
    for name, preset, back in [
        ("`quadratic-tanh`", "quadratic-tanh", 0),
        ("with loops", "quadratic-tanh", 0.1),
        ("`sine`", "sine", 0),
    ]:
        recipe, errors = PRESETS[preset], []
        for key in map(jax.random.key, range(instances)):
            graph_key, signal_key, draw_key, network_key = jax.random.split(key, 4)
            weights = draw_weights(recipe, graph_key)
            weights = weights.at[:, :, -1].add(back * weights.sum(2).T)
            graph = ssem.Graph.from_dense(ssem.basis(recipe.kinds), weights, cyclic=back > 0)
            luck, u = jax.random.uniform(draw_key, (2, recipe.n_nodes, 8192))
            training, unseen = jnp.split((luck < 0.6) * draw_signals(recipe, signal_key).quantile(u), 2, axis=1)
            network = Network.untrained(network_key, recipe.n_nodes)
            stages = [network, *(network.trained(key, graph, training, steps=steps) for steps in (400, 2000))]
            errors.append([stage.error(graph, unseen) for stage in stages])
        rows.append([name, *(f"{error:.2%}" for error in np.mean(errors, axis=0))])
    page.add(
        "## The network solver\n\nThe error of its `y` against the exact solver's on unseen signals, in root mean "
        f"square, over {instances} graphs. For loops, each edge of `quadratic-tanh` gets a `tanh` edge back, a tenth "
        "as strong. An agent trains for 400 more steps at each refit."
    )
    page.table(["Graphs", "Untrained", "400 steps", "2,000 steps"], rows)


def main() -> None:
    page = Page("paper_growth", "Regret, edges and the network solver of the paper's algorithms")
    growth(page)
    edges_found(page)
    network_error(page)
    page.write()


if __name__ == "__main__":
    main()
