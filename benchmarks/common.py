"""What the benchmarks of regret share."""

import multiprocessing
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import ssem_jax as ssem
from ssem_jax.io.results import mean_and_error

Result = TypeVar("Result")

ROOT = Path(__file__).parents[1]
TUNING = 1000  # instance keys from here on are for tuning; those below are reported


def in_parallel(function: Callable[..., Result], tasks: Iterable[Sequence[Any]]) -> list[Result]:
    """`function(*task)` for each task, with a process on each core, since one process compiles on a single core."""
    context = multiprocessing.get_context("spawn")
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    free = context.Queue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _settle, (free,)) as pool:
        return [job.result() for job in [pool.submit(function, *task) for task in tasks]]


def _settle(free: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [free.get()])
    jax.config.update("jax_compilation_cache_dir", str(ROOT / "out" / "compiled"))


def compile_sooner() -> None:
    """For many small programs whose speed is not measured, in every `jit` of this process and those that it starts."""
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"


@contextmanager
def earlier_tree(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "ssem_jax"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def instances(make: Callable[[jax.Array], ssem.Problem], count: int, first: int = 0) -> list[ssem.Problem]:
    return [make(jax.random.key(first + index)) for index in range(count)]


@cache
def presets(name: str, count: int, first: int = 0) -> list[ssem.Problem]:
    return instances(lambda key: ssem.preset(name, key), count, first)


def play(agent: str | ssem.Agent, problems: Sequence[ssem.Problem], rounds: int = 1000, seed: int = 0) -> ssem.Trace:
    """One run on each problem. Every agent meets the same draws."""
    made = ssem.make_agent(agent, problems[0].task, horizon=rounds) if isinstance(agent, str) else agent
    return jax.tree.map(lambda part: part[:, 0], ssem.sweep(jax.random.key(seed), made, problems, rounds=rounds))


def best_of(specs: Sequence[str], problems: Sequence[ssem.Problem], rounds: int = 1000) -> str:
    """The settings with the least regret on `problems`."""
    return specs[0] if len(specs) == 1 else min(specs, key=lambda s: np.mean(play(s, problems, rounds).relative_regret))


def percent(values: np.ndarray | jax.Array) -> str:
    """The mean and its 95% interval."""
    mean, error = mean_and_error(np.asarray(values))
    digits = 3 if abs(mean) < 0.01 else 2 if abs(mean) < 0.1 else 1
    return f"{100 * mean:.{digits}f}% ± {100 * (error or 0):.{digits}f}"
