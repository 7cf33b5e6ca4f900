"""Settings by instances by seeds, as one program spread over all devices."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from ssem_jax.checks import refuse
from ssem_jax.control.garbage import collecting_rarely
from ssem_jax.keys import check_key, key_words, typed_like
from ssem_jax.protocols.agent import Agent
from ssem_jax.simulation.capacity import default_memory
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.grid import Grid, stack
from ssem_jax.simulation.loop import Run, Trace, check_players, start
from ssem_jax.simulation.runner import Chunk, Runner
from ssem_jax.sizes import whole

Measure = Callable[[Agent, Environment, Run], dict[str, float]]


class Store(Protocol):
    """Keeps finished runs, so that a stopped sweep resumes. `ssem_jax.io.results.SweepStore` is one."""

    def load(self, sweep: str) -> Iterator[Chunk]: ...

    def save(self, sweep: str, chunk: Chunk) -> None: ...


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
        store: keeps finished runs, under a name made from the program that plays them and its numbers.
        progress: is called with the share that is done.

    Returns:
        A `Trace` of NumPy arrays, with the axes `[agents, problems, seeds, rounds]`, less `agents` or `problems` where
            that is not a list.

    See Also:
        [Sweeps](python.md#sweeps).
    """
    with collecting_rarely():
        ready = Sweep(key, agents, problems, rounds=rounds, seeds=seeds, memory=memory, devices=devices, store=store)
    return ready.play(progress)


class Sweep:
    """`sweep` in two steps, so that several can be compiled side by side. Making one compiles it.

    With a `measure`, `measured` gets its figures for the last state of each run, in the order of the jobs.
    """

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
        measure: Measure | None = None,
    ) -> None:
        rounds, seeds = whole("rounds", rounds), whole("seeds", seeds)
        check_key(key)
        self.agents = list(agents) if isinstance(agents, Iterable) else [agents]
        problem_list = list(problems) if isinstance(problems, Iterable) else [problems]
        refuse(not self.agents or not problem_list, "a sweep needs at least one of its agents and problems", "give one")
        for pair in product(self.agents, problem_list):
            check_players(*pair)
        self.problems = [problem.with_oracle() for problem in problem_list]
        shape = (len(self.agents), len(self.problems), seeds)
        self.grid = Grid(key_words(key), stack(self.agents, "agents"), stack(self.problems, "problems"), *shape)
        given = zip(shape, (agents, problems, ()), strict=True)
        self.axes = [size for size, each in given if isinstance(each, Sequence)]
        self.like = eqx.filter_eval_shape(start, key, self.agents[0], self.problems[0])
        devices = list(jax.devices() if devices is None else devices)
        self.runner = Runner(self.grid, devices, rounds, keeps_last=measure is not None)

        self.done = np.zeros(self.grid.size, bool)
        self.result = _blank_trace(self.problems[0], self.grid.size, rounds)
        self.measure = measure
        self.measured: list[dict[str, float]] = [{}] * self.grid.size
        self.keep: Callable[[Chunk], None] | None = None
        if store is not None:
            self._resume(store)
        if not self.done.all():
            size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.like))
            if memory is None:
                memory = default_memory([device for device in devices if device.process_index == jax.process_index()])
            self.runner.compile(int((~self.done).sum()), memory, size)

    def play(self, progress: Callable[[float], None] | None = None) -> Trace:
        while not self.done.all():
            jobs, before = np.flatnonzero(~self.done)[: self.runner.chunk].astype(np.int32), self.done.sum()
            for share, chunk in self.runner.play(jobs):
                if progress is not None:
                    progress((before + share * len(jobs)) / len(self.done))
                if chunk is not None:
                    if self.keep is not None:
                        self.keep(chunk)
                    self._record(chunk)
        return jax.tree.map(lambda part: part.reshape(*self.axes, *part.shape[1:]), self.result)

    def _resume(self, store: Store) -> None:
        name = self.runner.fingerprint()
        if name is None:
            warnings.warn(
                "these runs are not stored: they call back into Python, where an edit cannot be seen", stacklevel=2
            )
            return
        if jax.process_index() == 0:
            self.keep = partial(store.save, name)
            for chunk in store.load(name):
                self._record(chunk)
        if jax.process_count() > 1:
            shared = multihost_utils.broadcast_one_to_all((self.done, self.result))
            self.done, self.result = jax.tree.map(np.array, shared)

    def _record(self, chunk: Chunk) -> None:
        self.done[chunk.jobs] = True
        jax.tree.map(lambda whole, part: whole.__setitem__(chunk.jobs, part), self.result, chunk.trace)
        if self.measure is None:
            return
        settings, instances, _ = self.grid.cell(chunk.jobs)
        for row, job in enumerate(chunk.jobs):
            run = _run([leaf[row] for leaf in chunk.last], self.like)
            self.measured[job] = self.measure(self.agents[settings[row]], self.problems[instances[row]], run)


def _run(leaves: list[np.ndarray], like: Run) -> Run:
    return jax.tree.map(typed_like, jax.tree.unflatten(jax.tree.structure(like), jax.device_put(leaves)), like)


def _blank_trace(problem: Environment, jobs: int, rounds: int) -> Trace:
    number = jax.dtypes.canonicalize_dtype(float)
    x = np.zeros((jobs, rounds, problem.task.n_arms), number if problem.task.limits.doses else bool)
    return Trace(x, *(np.zeros((jobs, rounds), kind) for kind in (number, number, number, bool, bool)))  # type: ignore[arg-type]
