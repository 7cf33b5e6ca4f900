"""`LiveAgent`."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ssem_jax.errors import InputError
from ssem_jax.io.live_file import LiveFile, check_exists, locked, new_live_file, open_live_file, suggestion_entry
from ssem_jax.live.delivery import Change, Delivery, retracted
from ssem_jax.live.programs import Programs
from ssem_jax.live.settings import Settings, numbers_by_name
from ssem_jax.live.snapshot import Snapshot
from ssem_jax.live.status import describe, recommendation, set_aside, set_aside_lines
from ssem_jax.live.suggestions import Question, own_probability
from ssem_jax.protocols.stopping import CONFIDENCE, LEAST_CONFIDENCE, MOST_CONFIDENCE, TOLERANCE
from ssem_jax.sizes import number, whole

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log

Plan = Callable[[LiveFile, Settings], Change]


class LiveAgent:
    """An agent whose whole state is the file at `path`. Every call reads it anew, so processes can share it.

    A name may be anything that prints as one, and a pandas Series serves for any mapping. A call that sets a cell
    aside names it in a `UserWarning`. [Live use](live.md) has the method and the guarantees.
    """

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
    ) -> Self:
        """Start a new file, warm from `log` if one is given. The manual lists the `settings`.

        Returns:
            The agent of that file.
        """
        live = cls(path)
        if isinstance(nodes, str):
            raise InputError("nodes must be a list of names, not one text")
        names = [] if nodes is None else list(nodes)
        setup = Settings.given(names or (() if log is None else log.nodes), choose, **settings)
        delivery = None if log is None else Delivery.of_log(setup, log, None)
        live._programs(setup).run("fresh")  # bad settings fail here, before a lock file is left behind
        with locked(live.path), new_live_file(live.path) as file:
            if live.path.exists():
                raise InputError(f"{path} exists already and was left as it is; choose another path or remove it")
            file.header["settings"] = asdict(setup)
            live._apply(file, setup, _no_change(file) if delivery is None else delivery.observed(file))
        return live

    def suggest(
        self, *, unavailable: Iterable[str] = (), context: Mapping[str, float] | None = None, round: object = None
    ) -> list[str]:
        """Choose the next round's nodes. It changes nothing, so asking twice gives the same answer.

        Name the `round` to get a fresh draw for each of several rounds whose outcomes are still to come.

        Returns:
            The names of the nodes to select.
        """
        question = Question(self._now(), unavailable, context, round)
        return question.named(question.choice())

    def suggest_many(self, count: int, **asked: Any) -> list[list[str]]:
        """Different sets for `count` rounds that run in parallel. It takes what `suggest` does.

        Returns:
            The names of each set's nodes.
        """
        question = Question(self._now(), **asked)
        return [*map(question.named, question.choices(whole("count", count)))]

    def probability(self, nodes: Iterable[str], **asked: Any) -> float | None:
        """The probability that the agent's rule gives this set now. It takes what `suggest` does.

        Returns:
            An estimate, for `observe`; `None` if it is too small to be found.
        """
        now = self._now()
        return Question(now, **asked).probability(now.settings.mask(nodes))

    def evaluate(self, nodes: Iterable[str] | None = None, *, agent: str | None = None) -> dict[str, Any]:
        """Estimate what holding these `nodes`, or playing that `agent`, would have earned in the rounds observed.

        Returns:
            The fields of an `Estimate`, with `None` for a figure that the rounds do not give.
        """
        from ssem_jax.live.evaluation import of_live_agent  # `status` goes without JAX

        with open_live_file(self.path) as file:
            known = Settings(**file.header["settings"]), file.rounds(0, len(file)), file.probabilities()
        return of_live_agent(*known, nodes, agent)

    def observe(
        self,
        round: object,
        *,
        z: Mapping[str, float | None] | None = None,
        y: Mapping[str, float | None],
        selected: Iterable[str] | None = None,
        context: Mapping[str, float] | None = None,
        probability: float | None = None,
    ) -> bool:
        """Learn from one round, or fill its gaps. `selected` defaults to the nodes that `z` names.

        `probability` is that with which the set was chosen. The agent works it out for the set that it suggests.

        Returns:
            Whether the round was new.
        """

        def plan(file: LiveFile, settings: Settings) -> Change:
            return Delivery.of_round(settings, round, z, y, selected, context).observed(file)

        return self._observe(plan, context, probability) > 0

    def observe_log(
        self, log: "Log", *, context: Mapping[str, float] | None = None, probability: float | None = None
    ) -> int:
        """Learn from a log's new rounds, and fill the gaps of its others.

        Returns:
            How many of its rounds were new.
        """
        return self._observe(lambda file, s: _delivery(file, s, log, context).observed(file), context, probability)

    def correct(self, log: "Log", *, context: Mapping[str, float] | None = None, trust: bool = False) -> int:
        """Put the values of `log` in place of the stored ones, and learn again. Those that it leaves out stay.

        With `trust`, its values are never set aside as outliers.

        Returns:
            How many rounds changed.
        """
        return self._change(lambda file, s: _delivery(file, s, log, context).corrected(file, trusted=trust)).amended

    def retract(self, *rounds: object) -> None:
        """Take rounds back, as if they had never been observed."""
        self._change(lambda file, settings: retracted(file, rounds, keep_places=settings.lags > 0))

    def add(
        self,
        nodes: Sequence[str],
        *,
        weights: Mapping[str, float] | None = None,
        costs: Mapping[str, float] | None = None,
    ) -> None:
        """Add new nodes, or bring retired ones back."""
        with self._editing() as (file, settings):
            names = settings.spelled(nodes)
            settings = replace(
                settings,
                nodes=settings.nodes + [name for name in names if name not in settings.retired],
                retired=[name for name in settings.retired if name not in names],
                weights=settings.weights | numbers_by_name("weights", weights),
                costs=settings.costs | numbers_by_name("costs", costs),
            )
            file.header["settings"] = asdict(settings)
            self._apply(file, settings, _no_change(file), afresh=True)

    def retire(self, nodes: Sequence[str]) -> None:
        """The nodes are no longer suggested or counted in the payoff. They still explain the rounds they were in."""
        with self._editing() as (file, settings):
            gone = settings.mask(nodes) | ~settings.active
            if gone.all():
                raise InputError("that would retire every node; keep at least one")
            self._apply(file, replace(settings, retired=list(compress(settings.nodes, gone))), _no_change(file))

    def status(
        self, *, recommend: bool = True, tolerance: float = TOLERANCE, confidence: float = CONFIDENCE
    ) -> dict[str, Any]:
        """Check the whole file, and describe it.

        Returns:
            `rounds`, `last_round`, each of the `nodes`' figures, and the cells that were `set_aside`. With `recommend`,
                the default agent adds its `best` set, whether one may `stop`, any `misfit`, and its likely `edges`.
        """
        tolerance = number("tolerance", tolerance, least=0, most=1)
        confidence = number("confidence", confidence, least=LEAST_CONFIDENCE, most=MOST_CONFIDENCE)
        with open_live_file(self.path) as file:
            file.check(0, len(file))
            file.probabilities()
            now = self._snapshot(file)
            journal = file.rounds(0, now.first) + now.rounds
        found = describe(now.settings, journal)
        return found | recommendation(now, tolerance, confidence) if recommend and len(now) else found

    def _programs(self, settings: Settings) -> Programs:
        return Programs(settings)

    def _now(self) -> Snapshot:
        with open_live_file(self.path) as file:
            return self._snapshot(file)

    def _snapshot(self, file: LiveFile) -> Snapshot:
        return Snapshot.of(file, self._programs(Settings(**file.header["settings"])))

    def _observe(self, plan: Plan, context: Mapping[str, float] | None, probability: float | None) -> int:
        if probability is not None:
            probability = number("probability", probability, least=1e-12, most=1)

        def with_probabilities(file: LiveFile, settings: Settings) -> Change:
            change = plan(file, settings)
            new = change.rounds[len(change.rounds) - change.new :]
            if probability is not None:
                return change._replace(probabilities=dict.fromkeys(new.ids, probability))
            if change.probabilities:  # the log's own
                return change
            return change._replace(probabilities=own_probability(file, self._programs(settings), new, context))

        return self._change(with_probabilities).new

    def _change(self, plan: Plan) -> Change:
        with self._editing() as (file, settings):
            change = plan(file, settings)
            if change.new or change.amended:
                self._apply(file, settings, change)
        return change

    def _apply(self, file: LiveFile, settings: Settings, change: Change, *, afresh: bool = False) -> None:
        now = Snapshot.revised(file, self._programs(settings), change.first, change.rounds, afresh=afresh)
        header = {"settings": asdict(settings), **suggestion_entry(self._prepared_suggestion(now))}
        known = {tuple(cell.values()) for cell in set_aside(settings, now.replaced)}
        # A probability is that of the set which was stored with it.
        chosen = dict(zip(now.rounds.ids, now.rounds.cells["x"].tolist(), strict=True))
        before = zip(now.replaced.ids, now.replaced.cells["x"].tolist(), strict=True)
        stale = dict.fromkeys(round for round, x in before if chosen.get(round) != x)
        file.store(header, now.first, now.rounds, now.states, stale | dict(change.probabilities or {}))
        cells = [cell for cell in set_aside(settings, now.rounds) if tuple(cell.values()) not in known]
        self._report(change, [*change.notes, *set_aside_lines(cells)])

    def _prepared_suggestion(self, now: Snapshot) -> list[str] | None:
        return None

    def _report(self, change: Change, lines: list[str]) -> None:
        if lines:
            warnings.warn("\n".join(lines), stacklevel=5)

    @contextmanager
    def _editing(self) -> Iterator[tuple[LiveFile, Settings]]:
        check_exists(self.path)  # before a lock file is left behind
        with locked(self.path), open_live_file(self.path) as file:
            yield file, Settings(**file.header["settings"])


def _no_change(file: LiveFile) -> Change:
    return Change(len(file), file.rounds(0, 0))


def _delivery(file: LiveFile, settings: Settings, log: "Log", context: Mapping[str, float] | None) -> Delivery:
    return Delivery.of_log(settings, log, context, migrated=file.header["migrated"] > 0)
