"""Programs that use the public interface alone, so that any release can be put on the path. Prints JSON."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem

NODES, CHOOSE, ROUNDS = 10, 4, 400


def first_result(spec: str) -> list[float]:
    """The seconds that `preset` took, and the relative regret of 1,000 rounds."""
    began = time.perf_counter()
    problem = jax.block_until_ready(ssem.preset("sine", jax.random.key(0)))
    seconds = time.perf_counter() - began
    trace = ssem.simulate(jax.random.key(1), ssem.make_agent(spec, problem.task), problem, rounds=1000)
    return [seconds, float(trace.relative_regret)]


def false_loops(networks: int) -> list[list[list[float]]]:
    """For networks that add and then for those that multiply: the seconds to play and to recommend, once compiled."""
    agent = ssem.default_agent(NODES, CHOOSE)

    @jax.jit
    def play(key: jax.Array, weights: jax.Array, means: jax.Array, multiplies: jax.Array) -> Any:
        def one_round(state: Any, key: jax.Array) -> tuple[Any, None]:
            state, decision = agent.select(key, state)
            noise = jax.random.normal(jax.random.fold_in(key, 1), (2, NODES))
            z = decision.x * means * (1 + 0.3 * noise[0])

            def substitute(_: int, y: jax.Array) -> jax.Array:
                product = weights.any(1) * jnp.where(weights != 0, jnp.tanh(1.5 * y), 1).prod(1)
                return z + jnp.where(multiplies, product, weights @ y)

            y = jax.lax.fori_loop(0, NODES, substitute, z) + 0.02 * noise[1]
            return agent.update(key, state, ssem.Feedback(decision.x, z, y))[0], None

        return jax.lax.scan(one_round, agent.init(key), jax.random.split(key, ROUNDS))[0]

    def timed(seed: int, multiplies: bool) -> list[float]:
        rng, weights = np.random.default_rng(seed), np.zeros((NODES, NODES))
        for node in range(2, NODES):
            weights[node, rng.choice(node, 2, replace=False)] = rng.uniform(0.3, 0.8, 2)
        began = time.perf_counter()
        state = jax.block_until_ready(play(jax.random.key(seed), weights, rng.uniform(0.3, 1, NODES), multiplies))
        played = time.perf_counter()
        jax.block_until_ready(agent.recommend(state))
        return [played - began, time.perf_counter() - played, float(agent.model(state).graph.has_loop)]

    timed(0, False)
    return [[timed(seed, multiplies) for seed in range(networks)] for multiplies in (False, True)]


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"first_result": first_result, "false_loops": false_loops}[name](*arguments)))
