"""Agents under `shard_map` with its default checks. The argument lists those to play, and those only to trace."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from worlds import small_problem

import ssem_jax as ssem

ROUNDS = 20


def check(spec, *, plays):
    problem = small_problem()
    agent = ssem.make_agent(spec, problem.task, horizon=ROUNDS)
    keys = jax.random.split(jax.random.key(0), 4)

    def play(key):
        run = ssem.start(key, agent, problem)
        return jax.lax.scan(lambda run, _: ssem.step(agent, problem, run), run, length=ROUNDS)[1]

    seeds = PartitionSpec("seeds")
    sharded = jax.shard_map(jax.vmap(play), mesh=Mesh(jax.devices(), "seeds"), in_specs=seeds, out_specs=seeds)
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(sharded, keys).x.shape == (4, ROUNDS, 4)  # the checks are made while tracing
    if plays:
        found, expected = jax.jit(sharded)(keys), jax.jit(jax.vmap(play))(keys)
        assert [shard.data.shape[0] for shard in found.x.addressable_shards] == [2, 2]
        np.testing.assert_array_equal(found.x, expected.x, err_msg=spec)
        np.testing.assert_allclose(found.payoff, expected.payoff, rtol=1e-4, atol=1e-5, err_msg=spec)
        assert len(np.unique(found.payoff, axis=0)) == 4
    print(spec)


if __name__ == "__main__":
    played, traced = json.loads(sys.argv[1])
    for spec in played + traced:
        check(spec, plays=spec in played)
