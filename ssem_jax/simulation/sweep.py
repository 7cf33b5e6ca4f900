"""Settings by instances by seeds, as one program spread over all devices."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from ssem_jax.checks import refuse, whole
from ssem_jax.control.garbage import collecting_rarely
from ssem_jax.keys import check_key, key_words
from ssem_jax.protocols.agent import Agent
from ssem_jax.simulation.capacity import default_memory
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.grid import Grid, Jobs, fingerprint, stack
from ssem_jax.simulation.loop import Trace, check_players, start
from ssem_jax.simulation.runner import Runner


class Store(Protocol):
    """Keeps finished runs, so that a stopped sweep resumes. `ssem_jax.io.results.SweepStore` is one."""

    def load(self, sweep: str) -> list[tuple[Jobs, Trace]]: ...

    def save(self, sweep: str, jobs: Jobs, trace: Trace) -> None: ...


def sweep(
    key: PRNGKeyArray,
    agents: Agent | Sequence[Agent],
    problems: Environment | Sequence[Environment],
    *,
    rounds: int,
    seeds: int = 1,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    store: Store | None = None,
    progress: Callable[[float], None] | None = None,
) -> Trace:
    """Play every agent on every problem, `seeds` times.

    Args:
        agents: one agent, or several that differ in their numeric settings only.
        problems: one problem, or several of one shape.
        memory: the bytes that the program may use on each device: by default most of its own, or 1 GB of the
            host's. Runs go in chunks that fit.
        devices: all of them by default, on every machine that `jax.distributed` has joined.
        progress: is called with the share that is done.

    Returns:
        A `Trace` of NumPy arrays, with the axes `[agents, problems, seeds, rounds]`, less `agents` or `problems` where
            that is not a list.

    References:
        [Sweeps](python.md#sweeps).
    """
    with collecting_rarely():
        ready = Sweep(key, agents, problems, rounds=rounds, seeds=seeds, memory=memory, devices=devices, store=store)
    return ready.play(progress)


class Sweep:
    """`sweep` in two steps, so that several can be compiled side by side. Making one compiles it."""

    def __init__(
        self,
        key: PRNGKeyArray,
        agents: Agent | Sequence[Agent],
        problems: Environment | Sequence[Environment],
        *,
        rounds: int,
        seeds: int,
        memory: float | None,
        devices: Sequence[Any] | None = None,
        store: Store | None = None,
    ) -> None:
        rounds, seeds = whole("rounds", rounds), whole("seeds", seeds)
        check_key(key)
        agent_list = list(agents) if isinstance(agents, Iterable) else [agents]
        problem_list = list(problems) if isinstance(problems, Iterable) else [problems]
        refuse(not agent_list or not problem_list, "a sweep needs at least one of its agents and problems", "give one")
        for pair in product(agent_list, problem_list):
            check_players(*pair)
        problem_list = [problem.with_oracle() for problem in problem_list]
        shape = (len(agent_list), len(problem_list), seeds)
        stacks = stack(agent_list, "agents"), stack(problem_list, "problems")
        grid = Grid(key_words(key), *stacks, *np.array(shape[1:], np.int32))
        self.name, self.store = fingerprint(grid, rounds), None if jax.process_index() else store
        given = zip(shape, (agents, problems, ()), strict=True)
        self.axes = [size for size, each in given if isinstance(each, Sequence)]

        self.done = np.zeros(math.prod(shape), bool)
        self.result = _blank_trace(problem_list[0], len(self.done), rounds)
        for stored in [] if self.store is None else self.store.load(self.name):
            self._record(*stored)
        if store is not None and jax.process_count() > 1:
            shared = multihost_utils.broadcast_one_to_all((self.done, self.result))
            self.done, self.result = jax.tree.map(np.array, shared)
        if not self.done.all():
            run = eqx.filter_eval_shape(start, key, agent_list[0], problem_list[0])
            size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
            devices = list(jax.devices() if devices is None else devices)
            if memory is None:
                memory = default_memory([device for device in devices if device.process_index == jax.process_index()])
            self.runner = Runner(grid, devices, int((~self.done).sum()), rounds, memory, size)

    def play(self, progress: Callable[[float], None] | None = None) -> Trace:
        while not self.done.all():
            jobs, before = np.flatnonzero(~self.done)[: self.runner.chunk].astype(np.int32), self.done.sum()
            for share, trace in self.runner.play(jobs):
                if progress is not None:
                    progress((before + share * len(jobs)) / len(self.done))
                if trace is not None:
                    self._record(jobs, trace)
                    if self.store is not None:
                        self.store.save(self.name, jobs, trace)
        return jax.tree.map(lambda part: part.reshape(*self.axes, *part.shape[1:]), self.result)

    def _record(self, jobs: Jobs, trace: Trace) -> None:
        self.done[jobs] = True
        jax.tree.map(lambda whole, part: whole.__setitem__(jobs, part), self.result, trace)


def _blank_trace(problem: Environment, jobs: int, rounds: int) -> Trace:
    number = jax.dtypes.canonicalize_dtype(float)
    x = np.zeros((jobs, rounds, problem.task.n_arms), number if problem.task.limits.doses else bool)
    return Trace(x, *(np.zeros((jobs, rounds), kind) for kind in (number, number, number, bool, bool)))  # type: ignore[arg-type]
