"""`LiveAgent`."""

import glob
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from filelock import FileLock, Timeout

from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.checks import as_float
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.live.journal import Journal
from ssem_jax.live.settings import Settings
from ssem_jax.live.snapshot import SELECT, Seed, Snapshot, stream
from ssem_jax.protocols.agent import Agent

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log

_LOCK_SECONDS = 600
_ATTEMPTS = 8


class LiveAgent:
    """An agent whose whole state is the file at `path`. Every call reads it anew, so processes can share it."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    @classmethod
    def create(
        cls,
        path: str | Path,
        nodes: Sequence[str] | None = None,
        *,
        choose: int | None = None,
        log: "Log | None" = None,
        **settings: Any,
    ) -> "LiveAgent":
        """Start a new file, warm from `log` if one is given. The manual lists the `settings`."""
        live = cls(path)
        if isinstance(nodes, str):
            raise InputError("nodes must be a list of names, not one text")
        setup = Settings(list(nodes or (() if log is None else log.nodes)), choose, **settings)
        rounds = Journal.blank((), len(setup.nodes)) if log is None else _journal_of(log, setup, None)
        setup.build()  # bad settings fail here, before a lock file is left behind
        with live._locked():
            if live.path.exists():
                raise InputError(f"{path} exists already and was left as it is; choose another path or remove it")
            live._write(Snapshot.replayed(setup, rounds))
        return live

    def suggest(
        self, *, unavailable: Iterable[str] = (), context: Mapping[str, float] | None = None, round: object = None
    ) -> list[str]:
        """The nodes to select next. It changes nothing, so asking twice gives the same answer.

        Name the `round` to get a fresh draw for each of several rounds whose outcomes are still to come.
        """
        return self._suggestion(Snapshot.read(self.path), unavailable, context, round)

    def _suggestion(
        self,
        now: Snapshot,
        unavailable: Iterable[str] = (),
        context: Mapping[str, float] | None = None,
        round: object = None,
    ) -> list[str]:
        settings = now.settings
        place = [len(now.journal), *([] if round is None else [zlib.crc32(str(round).encode())])]
        available = ~settings.mask(unavailable) & ~settings.mask(settings.retired)
        offsets = None if context is None else as_float(settings.vector("the context", context, 0.0))
        for attempt in range(_ATTEMPTS):
            draw = np.uint32(settings.seed), np.array([*place, attempt], np.uint32)
            x, ok = _select(now.agent, *draw, now.state, offsets, available)
            if ok:
                return list(compress(settings.nodes, np.asarray(x)))
        raise InputError(f"the model in {self.path} has no solution, so nothing can be scored; observe more rounds")

    def observe(
        self,
        round: object,
        *,
        z: Mapping[str, float | None],
        y: Mapping[str, float | None],
        selected: Iterable[str] | None = None,
        context: Mapping[str, float] | None = None,
    ) -> bool:
        """Learn from one round, and say whether it was new. `selected` defaults to the nodes that `z` names."""

        def rounds(settings: Settings) -> Journal:
            x = settings.mask(z if selected is None else selected)
            if selected is None and settings.question == "fix":
                x = ~x
            values = [settings.vector("z", z, np.nan), settings.vector("y", y, np.nan)]
            return Journal((str(round),), x[None], *(v[None] for v in [*values, _context(settings, context)]))

        return self._teach(rounds) > 0

    def observe_log(self, log: "Log", *, context: Mapping[str, float] | None = None) -> int:
        """Learn from a log, and say how many of its rounds were new."""
        return self._teach(lambda settings: _journal_of(log, settings, context))

    def add(
        self,
        nodes: Sequence[str],
        *,
        weights: Mapping[str, float] | None = None,
        costs: Mapping[str, float] | None = None,
    ) -> None:
        """Add new nodes, or bring retired ones back."""
        nodes = [nodes] if isinstance(nodes, str) else nodes
        with self._locked():
            now = Snapshot.read(self.path)
            back = [name for name in nodes if name in now.settings.retired]
            new = [name for name in nodes if name not in back]
            settings = replace(
                now.settings,
                nodes=now.settings.nodes + new,
                retired=[name for name in now.settings.retired if name not in back],
                weights={**now.settings.weights, **(weights or {})},
                costs={**now.settings.costs, **(costs or {})},
            )
            self._write(Snapshot.replayed(settings, now.journal.with_nodes(len(new))))

    def retire(self, nodes: Sequence[str]) -> None:
        """The nodes are no longer suggested or counted in the payoff. They still explain the rounds they were in."""
        with self._locked():
            now = Snapshot.read(self.path)
            gone = now.settings.mask(nodes) | now.settings.mask(now.settings.retired)
            if gone.all():
                raise InputError("that would retire every node; keep at least one")
            self._write(replace(now, settings=replace(now.settings, retired=list(compress(now.settings.nodes, gone)))))

    def status(self, *, recommend: bool = True) -> dict[str, Any]:
        """The rounds so far and each node's figures, with the default agent's best set and likely edges."""
        now = Snapshot.read(self.path)
        settings, journal, names = now.settings, now.journal, now.settings.nodes
        emitted = journal.x != (settings.question == "fix")
        status: dict[str, Any] = {"agent": settings.agent, "choose": settings.choose, "rounds": len(journal)}
        status["last_round"] = journal.ids[-1] if len(journal) else None
        status["nodes"] = {
            name: {
                "retired": name in settings.retired,
                "selected": int(journal.x[:, column].sum()),
                "mean_z": _mean(journal.z[emitted[:, column], column]),
                "mean_y": _mean(journal.y[:, column]),
            }
            for column, name in enumerate(names)
        }
        if recommend and len(journal) and isinstance(now.agent, ComposedAgent) and now.agent.has_posterior:
            best = jax.device_get(now.agent.recommend(now.state, available=~settings.mask(settings.retired)))  # type: ignore[arg-type]
            figures = {name: float(getattr(best, name)) for name in ("value", "low", "high", "probability_best")}
            if np.isfinite(list(figures.values())).all():
                status["best"] = {"nodes": list(compress(names, best.x)), **figures}
            status["edges"] = [
                {
                    "from": names[source],
                    "to": names[target],
                    "probability": float(best.edge_probability[target, source]),
                }
                for target, source in np.argwhere(best.edge_probability > 0.5)
            ]
        return status

    def _teach(self, rounds: Callable[[Settings], Journal]) -> int:
        with self._locked():
            before = Snapshot.read(self.path)
            after = before.taught(rounds(before.settings))
            if len(after.journal) > len(before.journal):
                self._write(after)
        return len(after.journal) - len(before.journal)

    def _write(self, now: Snapshot) -> None:
        now.write(self.path)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The system releases this lock when its holder dies, so a kill leaves nothing to clear by hand."""
        path = self.path.resolve()
        try:
            with FileLock(f"{path}.lock", timeout=_LOCK_SECONDS):
                for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.tmp"):
                    leftover.unlink()
                yield
        except Timeout:
            raise InputError(f"another process has held {self.path} for ten minutes; nothing was stored") from None


@compiled
def _select(agent: Agent, seed: Seed, place: Any, state: Any, context: Any, available: Any) -> tuple[jax.Array, ...]:
    key = jax.lax.fori_loop(0, len(place), lambda at, key: jax.random.fold_in(key, place[at]), stream(seed, SELECT))
    decision = agent.select(key, state, context=context, available=available)[1]
    return decision.x, decision.ok


def _journal_of(log: "Log", settings: Settings, context: Mapping[str, float] | None) -> Journal:
    if log.z is None:
        raise InputError("a live agent needs z, what each selected node put in; `ssem analyze` takes logs without it")
    columns = [settings.column(name) for name in log.nodes]
    rounds = Journal.blank([str(name) for name in log.rounds], len(settings.nodes))
    rounds.z[:, columns], rounds.y[:, columns], rounds.context[:] = log.z, log.y, _context(settings, context)
    if log.has_selected:
        rounds.x[:, columns] = log.selected
    elif settings.question == "source":  # every node put its signal in
        rounds.x[:] = ~settings.mask(settings.retired) | ~np.isnan(rounds.z)
    return rounds


def _context(settings: Settings, context: Mapping[str, float] | None) -> np.ndarray:
    return settings.vector("the context", context or {}, 0.0)


def _mean(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
