"""Compiles a batch of runs, and then plays it once for each line of input. Prints JSON.

It uses the public interface alone, so that any release can be put on the path.
"""

import json
import sys
import time

import jax
import numpy as np

import ssem_jax as ssem

LANES = 32


def main(spec: str, rounds: int, instances: bool) -> None:
    keys = jax.random.split(jax.random.key(0), LANES)
    problem = ssem.preset("sine", jax.random.key(0))
    agent = ssem.make_agent(spec, problem.task, horizon=rounds)
    if instances:
        problems = [ssem.preset("sine", jax.random.key(index)) for index in range(LANES)]
        problem = jax.tree.map(lambda *parts: np.stack(parts), *problems)

    def play(key: jax.Array, problem: ssem.Problem) -> ssem.Trace:
        return ssem.simulate(key, agent, problem, rounds=rounds)

    program = jax.jit(jax.vmap(play, (0, 0 if instances else None))).lower(keys, problem).compile()
    state = jax.tree.leaves(jax.eval_shape(agent.init, keys[0]))
    print(json.dumps([program.as_text(), sum(leaf.size * leaf.dtype.itemsize for leaf in state)]), flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        trace = jax.block_until_ready(program(keys, problem))
        seconds = time.perf_counter() - began
        print(json.dumps([seconds, trace.relative_regret.tolist()]), flush=True)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
