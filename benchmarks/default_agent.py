"""The default agent: its regret off the beaten track, and its search."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import binomtest

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import TUNING, compile_sooner, in_parallel, instances, percent, play
from benchmarks.page import Page
from ssem_jax.protocols.limits import Limits
from ssem_jax.search.automatic import automatic_search


def share(hits: np.ndarray) -> str:
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci()
    return f"{hits.mean():.1%} ({low:.1%} to {high:.1%})"


def _against_rivals(name: str, runs: int) -> list[object]:
    make = problems.HARD[name]
    reported, spare = instances(make, runs), instances(make, runs // 2, TUNING)
    agents = ("default", "linear-ts", "cucb")
    ours, *theirs = (play(agent, reported, spare=spare)["relative_regret"] for agent in agents)
    ratio = ours.mean() / min(each.mean() for each in theirs)
    return [name, percent(ours), *map(percent, theirs), f"{ratio:.2f}"]


def off_the_track(page: Page, runs: int) -> None:
    rows = in_parallel(_against_rivals, [(name, runs) for name in problems.HARD])
    page.add(
        f"## Problems unlike the paper's\n\nRelative regret over 1,000 rounds on {runs} instances of each problem in "
        "`benchmarks/problems.py`. The rivals are tuned for each on half as many other instances."
    )
    page.table(["Problem", "`default`", "`linear-ts`", "`cucb`", "Ratio to the better"], rows)


def search(page: Page, runs: int) -> None:
    limits, recipe = Limits(20, 6), replace(problems.SINE, n_nodes=20)

    @eqx.filter_jit
    def shortfall(key: jax.Array) -> jax.Array:
        score = ssem.Quadrature(16).prepare(problems.sine_model(recipe, key))
        found = automatic_search(limits)(key, score, limits).value[0]
        return 1 - found / score(jnp.asarray(limits.super_arms())).max()

    gaps = np.array([shortfall(jax.random.key(seed)) for seed in range(runs)])
    page.add(
        f"## Search\n\nOne search from nothing against all 60,460 super arms under the same scorer, on {runs} sine "
        "graphs with N=20, s=6 and density 0.2."
    )
    found, worst = gaps < 1e-5, max(gaps.max(), 0)
    page.table(["", "Measured"], [["Finds the optimum", share(found)], ["Worst shortfall", f"{worst:.2%}"]])


def main() -> None:
    compile_sooner()
    page = Page("default_agent", "The default agent")
    off_the_track(page, 2 if page.quick else 30)
    search(page, 10 if page.quick else 300)
    page.write()


if __name__ == "__main__":
    main()
