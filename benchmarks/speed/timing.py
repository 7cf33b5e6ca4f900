"""Clocks, and the lines of the table."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import jax

import ssem_jax as ssem
from ssem_jax.control import compiler

RUNS = 5  # of both sides of every comparison


class Line(NamedTuple):
    what: str
    measured: str
    compiling: float | None = None
    regret: Any = None

    def cells(self) -> list[str]:
        compiling = "" if self.compiling is None else f"{self.compiling:.1f}"
        return [*self[:2], compiling, "" if self.regret is None else f"{float(self.regret):.1%}"]


class Timed(NamedTuple):
    seconds: float  # per round and seed
    compiling: float
    megabytes: float
    regret: float


def seed() -> jax.Array:
    """Not a constant, since making a key fixes the number of devices."""
    return jax.random.key(0)


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """With the options that `simulate` has."""
    jax.clear_caches()  # or tracing would be free for whatever comes second
    began = time.perf_counter()
    program = jax.jit(lambda *arguments: function(*arguments)).lower(*arguments).compile(dict(compiler.options()))
    return program, time.perf_counter() - began


def typical(program: Callable[..., Any], *arguments: Any, repeats: int = RUNS) -> float:
    """The median seconds."""

    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        return time.perf_counter() - began

    return median(once() for _ in range(repeats))


def timed_run(agent: ssem.Agent, problem: ssem.Problem, rounds: int, *, seeds: int = 0, repeats: int = RUNS) -> Timed:
    play, run = partial(ssem.advance, rounds=rounds), partial(ssem.start, agent=agent, problem=problem)
    if seeds:
        play, start = jax.vmap(play, (None, None, 0)), jax.vmap(run)(jax.random.split(seed(), seeds))
    else:
        start = run(seed())
    program, compiling = compiled(play, agent, problem, start)
    regret, usage = program(agent, problem, start)[1].relative_regret.mean(), program.memory_analysis()
    size = (usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes) / 1e6
    seconds = typical(program, agent, problem, start, repeats=repeats)
    return Timed(seconds / rounds / max(seeds, 1), compiling, size, float(regret))
