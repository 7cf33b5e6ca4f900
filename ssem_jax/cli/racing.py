"""The work of `ssem simulate`."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ssem_jax.agents.registry import make_agent, split_specs
from ssem_jax.comparing.result import Runs
from ssem_jax.comparing.run import compare
from ssem_jax.control.compiler import cores
from ssem_jax.control.threads import leave_threads_spare
from ssem_jax.errors import InputError
from ssem_jax.io.files import write_json
from ssem_jax.io.problem_file import load_problem, problem_of
from ssem_jax.io.results import VERSION, SweepStore, save_traces
from ssem_jax.report.race import write_race_report
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.loop import Trace
from ssem_jax.simulation.presets import BUILT_IN, find_preset, preset
from ssem_jax.simulation.stability import UnstableLoopWarning
from ssem_jax.sizes import whole


@dataclass(frozen=True)
class Race:
    """The command's flags."""

    problem: str
    agents: str
    rounds: int
    runs: int
    repeats: int
    seed: int
    memory: float | None
    out: Path

    def __post_init__(self) -> None:
        for name in ("rounds", "runs", "repeats"):
            whole(f"--{name}", getattr(self, name))
        if not self.specs:
            raise InputError("--agents names no agent; try --agents default,jo")

    @property
    def specs(self) -> list[str]:
        return list(dict.fromkeys(split_specs(self.agents)))

    @cached_property
    def store(self) -> SweepStore:
        return SweepStore(self.out / ".unfinished")

    def run(self, content: Any, tell: Callable[[str], None]) -> list[str]:
        """The lines to print. `content` is that of the problem file, if it has been read."""
        instance_key, run_key = jax.random.split(jax.random.key(self.seed))
        try:
            with warnings.catch_warnings(action="error", category=UnstableLoopWarning):
                problems = self._problems(content, instance_key)
        except UnstableLoopWarning as fault:
            raise InputError(f"{self.problem}: {fault}") from None
        title = Path(self.problem).name
        for spec in self.specs:  # so that a refused agent leaves no folder behind
            make_agent(spec, problems[0].task, horizon=self.rounds)
        self.out.mkdir(parents=True, exist_ok=True)
        comparison = compare(
            run_key,
            self.specs,
            {title: problems},
            rounds=self.rounds,
            seeds=self.runs * self.repeats // len(problems),
            recommend=False,
            memory=None if self.memory is None else self.memory * 1e9,
            store=self.store,
            progress=tell,
        )
        if jax.process_index():
            return []
        tell("Writing the report")
        return self._report(title, problems[0], comparison.on(title))

    def _problems(self, content: Any, key: jax.Array) -> list[Environment]:
        name = self.problem
        if content is not None:
            return [problem_of(content, name, oracle=True)]
        if name not in BUILT_IN and Path(name).exists():
            return [load_problem(name)]
        try:
            found = find_preset(name)
        except InputError as error:
            raise InputError(f"{error}; or give the path of a problem file" if ":" not in name else error) from None
        if isinstance(found, Environment):
            return [found]
        return [preset(found, jax.random.fold_in(key, run)) for run in range(self.runs)]

    def _report(self, title: str, problem: Environment, played: dict[str, Runs]) -> list[str]:
        out = self.out
        traces = {spec: runs.trace for spec, runs in played.items()}
        agents = {spec: runs.summary() | {"seconds": runs.seconds} for spec, runs in played.items()}
        summary: dict[str, Any] = {"version": VERSION, "problem": title, "rounds": self.rounds, "seed": self.seed}
        summary |= {"runs": self.runs * self.repeats, "agents": agents}
        save_traces(traces, out / "traces.npz")
        write_json(out / "summary.json", summary)
        write_race_report(out / "report.html", title=title, problem=problem, played=played, summary=summary)
        self.store.clear()
        lines = [f"{spec:<20} {_outcome(figures, traces[spec])}" for spec, figures in agents.items()]
        return [*lines, f"The report is at {out / 'report.html'}"]


def _outcome(figures: dict[str, Any], trace: Trace) -> str:
    faults = f"  ({figures['faulty_rounds']} rounds met a NaN or an unsolved SEM)" if figures["faulty_rounds"] else ""
    if np.isnan(trace.best).all():
        return f"mean payoff {figures['payoff']:.4g}{faults}"
    if not np.isfinite(figures["relative_regret"]) and not figures["faulty_rounds"]:
        return f"regret {figures['cumulative_regret']:.4g} in all; the best payoff is zero, so there is no share of it"
    return f"regret {figures['relative_regret']:7.2%}   last tenth {figures['last_tenth']:7.2%}{faults}"


def claim_devices(coordinator: str | None, processes: int, process: int) -> None:
    """One run keeps one core busy, so each core becomes a device, unless the user has said otherwise."""
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", "") and (
        jax.config.values["jax_num_cpu_devices"] < 0
    ):
        with suppress(RuntimeError):  # JAX is running already
            jax.config.update("jax_num_cpu_devices", cores())
    leave_threads_spare()
    if coordinator is not None or processes != 1:
        if coordinator is None or not 0 <= process < processes:
            raise InputError("a race over machines needs --coordinator HOST:PORT, --processes P and --process 0 to P-1")
        jax.distributed.initialize(coordinator, processes, process, coordinator_bind_address=coordinator)
