"""XLA's threads, with a device on each core."""

import subprocess
import sys

from processes import users_environment

FACTORISING_ON_EVERY_DEVICE = """
import jax, numpy as np, ssem_jax

def factorise(matrices):
    return jax.lax.fori_loop(0, 2000, lambda _, each: each + 1e-9 * jax.numpy.linalg.cholesky(each), matrices)

rows = jax.sharding.PartitionSpec("rows")
sharded = jax.shard_map(factorise, mesh=jax.sharding.Mesh(jax.devices(), "rows"), in_specs=rows, out_specs=rows)
print(jax.jit(sharded)(np.tile(np.eye(80, dtype="f"), (16, 1, 1))).max())
"""


def test_batches_of_factorisations_do_not_wait_for_each_other_for_ever(tmp_path):
    settings = users_environment(tmp_path) | {"JAX_NUM_CPU_DEVICES": "2"}
    settings.pop("PJRT_NPROC", None)
    command = [sys.executable, "-c", FACTORISING_ON_EVERY_DEVICE]
    assert subprocess.run(command, env=settings, capture_output=True, text=True, timeout=120).stdout == "1.0\n"
