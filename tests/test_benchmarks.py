"""The device benchmark, which must work on a machine that has little else."""

import jax
import jax.numpy as jnp
import numpy as np
from processes import as_user
from worlds import small_problem

from benchmarks.device import stalls
from ssem_jax.agents.baselines.simple import Uniform

BARE = """
import sys
absent = "cloudpickle cyclopts fastexcel filelock jinja2 matplotlib pandas polars rich safetensors"
sys.modules.update(dict.fromkeys(absent.split()))
import benchmarks.device.__main__
from benchmarks.device.jobs import throughput
print(throughput("cucb", 2, 10)[-1])
"""


def test_it_needs_only_the_numerical_libraries(tmp_path):
    assert 0 < float(as_user(tmp_path, "-c", BARE)) < 1


class Stalling(Uniform):
    def _select(self, key, *rest):
        u = jax.lax.while_loop(lambda u: u.sum() < 9, lambda u: jnp.sort(2 * u), jax.random.uniform(key, 4))
        return super()._select(jax.random.fold_in(key, (u @ u).astype(int)), *rest)


def test_stalls_are_counted():
    problem = small_problem()
    plain, stalling = (stalls.count_round(kind(problem.task), problem) for kind in (Uniform, Stalling))
    added = {kind: np.subtract(stalling[kind], plain[kind]).tolist() for kind in stalls.KINDS}
    assert [added[kind] for kind in (stalls.LOOPS, "Sorts", stalls.IMPRECISE)] == [[1, 1], [0, 1], [1, 1]]
