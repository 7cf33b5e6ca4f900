"""One measurement, in a process of its own. Prints JSON."""

import json
import sys
import time
from typing import Any

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks.device.stalls import count_round
from benchmarks.memory import peak_gigabytes
from ssem_jax.control.compiler import cores
from ssem_jax.control.entry import compiled
from ssem_jax.control.threads import leave_threads_spare

_LONG_SECONDS = 5  # a shorter run is timed again, warm


def device() -> dict[str, str]:
    first = jax.devices()[0]
    return {"platform": first.platform, "name": f"{jax.device_count()} x {first.device_kind}"}


def throughput(spec: str, seeds: int, rounds: int) -> list[float]:
    """Seed-rounds per second, seconds to compile, gigabytes, and the relative regret."""
    problem, key = ssem.preset("sine", jax.random.key(0)), jax.random.key(1)
    agent = ssem.make_agent(spec, problem.task)
    marks = [time.perf_counter()]
    jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: marks.append(time.perf_counter()))

    def play() -> ssem.Trace:
        return ssem.sweep(key, agent, problem, rounds=rounds, seeds=seeds)

    trace = play()
    compiling, seconds = marks[-1] - marks[0], time.perf_counter() - marks[-1]
    if seconds < _LONG_SECONDS:
        began = time.perf_counter()
        play()
        seconds = time.perf_counter() - began
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    memory = peak_gigabytes() if peak is None else peak / 1e9
    return [seeds * rounds / seconds, compiling, memory, float(trace.relative_regret.mean())]


def results() -> dict[str, list[float]]:
    """Scores on a chain of sines and lines, whose rounds are drawn in NumPy so that every device gets the same."""
    rng, nodes, kinds = np.random.default_rng(0), 6, ["sine", "linear"]
    x = rng.permuted(np.tile(np.arange(nodes) < 4, (400, 1)), axis=1)
    z = x * rng.uniform(0.1, 0.9, x.shape)
    y = z.copy()
    for node in range(1, nodes):
        y[:, node] += 0.5 * (y[:, node - 1] if node % 2 == 0 else np.sin(2 * np.pi * y[:, node - 1]))
    rounds = ssem.Feedback(x, z, y + rng.normal(0, 0.02, y.shape))
    ends = {"source": range(nodes - 1), "target": range(1, nodes)}
    graph = ssem.Graph.from_terms(nodes, **ends, kind=(kinds * nodes)[: nodes - 1], weight=0.5)
    model, task = ssem.Model(graph, ssem.signals.uniform(np.full(nodes, 0.1), 0.9)), ssem.Task(nodes, 4, basis=kinds)
    sets = task.limits.super_arms()

    @compiled
    def learned(agent: ssem.Agent, rounds: ssem.Feedback) -> jax.Array:
        key, keys = jax.random.key(0), jax.random.split(jax.random.key(1), len(x))
        state = jax.lax.scan(lambda state, row: agent.update(row[0], state, row[1]), agent.init(key), (keys, rounds))[0]
        return agent.scores(state) if hasattr(agent, "scores") else agent.select(key, state)[1].score[None]

    found = {"`Quadrature`": ssem.Quadrature()(model, sets)}
    found |= {f"`{spec}`": learned(ssem.make_agent(spec, task), rounds) for spec in ("cucb", "default", "jo")}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def stalls(specs: list[str]) -> list[Any]:
    problem = ssem.preset("sine", jax.random.key(0))
    return [count_round(ssem.make_agent(spec, problem.task), problem) for spec in specs]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", cores())
    leave_threads_spare()
    name, *arguments = json.loads(sys.argv[1])
    jobs = {job.__name__: job for job in (device, throughput, results, stalls)}
    print(json.dumps(jobs[name](*arguments)))
