"""Measurements through the public interface alone, so that any release can be put on the path. Prints JSON."""

import json
import sys
import time
from collections.abc import Callable

import jax

import ssem_jax as ssem

LANES = 32


def seconds(program: Callable[..., ssem.Trace], *arguments: object, repeats: int) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def speed(spec: str, rounds: int, ways: list[str]) -> dict[str, float]:
    """Per seed. Alone, it is the mean over the first four of the batch's seeds."""
    problem, keys = ssem.preset("sine", jax.random.key(0)), jax.random.split(jax.random.key(0), LANES)
    agent, found = ssem.make_agent(spec, problem.task), {}

    def play(key: jax.Array, problem: ssem.Problem) -> ssem.Trace:
        return ssem.simulate(key, agent, problem, rounds=rounds)

    if "alone" in ways:
        found["alone"] = seconds(lambda: [play(key, problem) for key in keys[:4]], repeats=4) / 4
    if "together" in ways:
        from ssem_jax.control import lanes

        lanes.take_turns = lambda: False
    for way in {"seeds", "together"} & {*ways}:
        program = jax.jit(jax.vmap(play, (0, None))).lower(keys, problem).compile()
        found[way] = seconds(program, keys, problem, repeats=1 if way == "together" else 2) / LANES
    return found


def regret(spec: str, preset: str, count: int, rounds: int) -> list[float]:
    found = []
    for key in map(jax.random.key, range(count)):
        problem = ssem.preset(preset, key)
        trace = ssem.simulate(jax.random.fold_in(key, 1), ssem.make_agent(spec, problem.task), problem, rounds=rounds)
        found.append(float(trace.relative_regret))
    return found


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"speed": speed, "regret": regret}[name](*arguments)))
