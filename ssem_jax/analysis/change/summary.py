"""The change's part of summary.json."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis.change.aspects import Both, recorded
from ssem_jax.analysis.change.missing_links import unlinked_parent
from ssem_jax.analysis.change.noticing import Notice
from ssem_jax.analysis.change.ranking import Ranking
from ssem_jax.analysis.change.shares import Shares
from ssem_jax.analysis.fits.protocol import Json, Rounds
from ssem_jax.analysis.paths import describe_paths
from ssem_jax.analysis.resampling import estimate
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.summary import describe_data, stretch
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.table import Column, Grid
from ssem_jax.report.timelines import Timeline

_UNKNOWN = estimate(np.array([np.nan]))


@dataclass(frozen=True, eq=False)
class Comparison:
    study: Study
    logs: Both[Log]
    rounds: Both[Rounds]
    found: Notice
    shares: Shares
    ranking: Ranking
    tangled: list[list[int]]  # groups of nodes whose own signals cannot be told apart

    def describe(self) -> Json:
        names = self._names
        shares = self.shares
        with_paths = [node for node in self._chosen if self.study.has_effects and not self._is_untold(node)]
        with_paths = [node for node in with_paths if {"level", "mix", "calls"} & {*self._kinds(node)}]
        return {
            "changed": bool(self._chosen),
            "chosen": [names[node] for node in self._chosen],
            "ranking": [names[node] for node in self.ranking.order],
            "ranked_by": "target" if self.study.explains_target else "size",
            "without_effect": [names[node] for node in self._changed if not self.ranking.matters[node]],
            "effect": self._effect([member for node in self._chosen for member in self._group(node)]),
            "payoff": self._payoff(),
            "loops": [self._loop(group) for group in self._changed_loops],
            "services": self._services(),
            "nodes": {name: self._node(node) for node, name in enumerate(names)},
            "paths": describe_paths(names, with_paths, self.rounds.now, shares.excess, shares.losses),
            "data": describe_data(self.study, self.logs.now, self.rounds.now),
            "baseline": describe_data(self.study, self.logs.baseline, self.rounds.baseline)
            | {"independent_rounds": self._independent_rounds()},
        }

    def timelines(self) -> list[Timeline]:
        """The target, and each chosen node in the way in which it changed; or else the first of the ranking."""

        def timeline(node: str | None, shows: str, values: Both[Column]) -> Timeline:
            return Timeline(node, shows, list(map(stretch, self.logs, self.rounds, values)))

        lines = []
        if self.study.has_total:
            lines.append(timeline(self.study.target.node, "target", Both(*(each.payoff for each in self.rounds))))
        for node in self._chosen or self.ranking.order[:1]:
            shows, values = self._telling_series(node)
            lines.append(timeline(self._names[node], shows, Both(*(part[:, node] for part in values))))
        return lines

    @property
    def _names(self) -> tuple[str, ...]:
        return self.logs.baseline.nodes

    @cached_property
    def _changed(self) -> list[int]:
        has_changed = self.found.has_changed()
        return [node for node in self.ranking.order if has_changed[node]]

    @cached_property
    def _changed_loops(self) -> list[list[int]]:
        in_order = ([node for node in self.ranking.order if node in group] for group in self.tangled)
        return [group for group in in_order if any(self.found.law_has_changed(node) for node in group)]

    @cached_property
    def _chosen(self) -> list[int]:
        """The first, and those that changed and matter. One node stands for its service, or for its loop."""
        if not (self._changed or self.found.target_changed):
            return []
        first = self.ranking.order[0]
        others = [node for node in self._changed if self.ranking.matters[node] or not self.ranking.matters[first]]
        standing: dict[object, int] = {}
        for node in (first, *others):
            group = self._group(node)[0] if self.study.services is None else self.study.services[self._names[node]][0]
            standing.setdefault(group, node)
        return list(standing.values())[: self.study.task.choose]

    def _group(self, node: int) -> list[int]:
        return next((group for group in self._changed_loops if node in group), [node])

    def _is_untold(self, node: int) -> bool:
        return len(self._group(node)) > 1

    def _kinds(self, node: int) -> list[str]:
        kinds = self.found.kinds(node)
        if self._is_untold(node) or self._names[node] in self.logs.baseline.levels:
            is_mixed = not self._is_untold(node) and self.found.law_has_changed(node)
            return ["mix"] * is_mixed + [kind for kind in kinds if kind in self.found.shares]
        return kinds

    def _effect(self, nodes: list[int]) -> Json:
        return estimate(self._summed(nodes)) if self.study.has_effects else _UNKNOWN

    def _share(self, nodes: list[int]) -> Json:
        return estimate(self.shares.of(self._summed(nodes))) if self.study.has_effects else _UNKNOWN

    def _summed(self, nodes: list[int]) -> Float[np.ndarray, " samples"]:
        return self.shares.effects[:, nodes].sum(1)

    def _payoff(self) -> Json:
        shares = self.shares
        if not self.study.has_total:
            return {"baseline": None, "now": None, "change": _UNKNOWN, "moved": False, "unexplained": _UNKNOWN}
        return {
            "baseline": float(shares.target.baseline[0]),
            "now": float(shares.target.now[0]),
            "change": estimate(shares.change),
            "moved": bool(self.found.target_moved),
            "unexplained": estimate(shares.change - shares.effects.sum(1)) if self.study.has_effects else _UNKNOWN,
        }

    def _loop(self, group: list[int]) -> Json:
        return {"nodes": [self._names[n] for n in group], "effect": self._effect(group), "share": self._share(group)}

    def _services(self) -> list[Json] | None:
        if self.study.services is None:
            return None
        services: dict[str, Json] = {}
        for node in self.ranking.order:
            name, measure = self.study.services[self._names[node]]
            entry = services.setdefault(name, {"name": name, "score": float(self.ranking.score[node]), "changed": []})
            if node in self._changed:
                entry["changed"].append(measure or name)
        return list(services.values())

    def _node(self, node: int) -> Json:
        name = self._names[node]
        found = self.found
        is_untold = self._is_untold(node)
        is_explaining = self.study.explains_target and found.target_moved and found.law_has_changed(node)
        could_be_none = abs(self.shares.effects[0, node]) < 2 * self.shares.doubt.effect[node]
        own = recorded(found.own, node)
        mean_y = _both(np.mean, recorded(Both(*(each.y for each in self.rounds)), node))
        entry = {
            "chosen": node in self._chosen,
            "weight": float(self.study.target.weights[node]),
            "changed": None if is_untold else node in self._changed,
            "kinds": self._kinds(node),
            "score": float(self.ranking.score[node]),
            "standard_errors": float(found.strongest()[node]),
            "seen_in_calls": bool(self.ranking.by_calls[node]),
            "link_in_doubt": bool(is_explaining and could_be_none),
            "may_follow": self._may_follow(node),
            "own_signal": "unexplained" if self.study.derived[node] else "recorded",
            "own_change": _UNKNOWN if is_untold else estimate(self.shares.own_change[:, node]),
            "effect": _UNKNOWN if is_untold else self._effect([node]),
            "share": _UNKNOWN if is_untold else self._share([node]),
            "spread": _both(np.std, own),
            **{kind: _both(np.mean, recorded(values, node)) for kind, values in found.shares.items()},
            "baseline_mean_y": mean_y["baseline"],
            "mean_y": mean_y["now"],
            "baseline_rounds": len(own.baseline),
            "rounds": len(own.now),
        }
        if self.study.services is not None:
            entry["service"] = self.study.services[name][0]
        if name in self.logs.baseline.levels:
            entry["mix"] = self._mix(node)
        return entry

    def _may_follow(self, node: int) -> str | None:
        """A recorded signal is the node's own whatever the links, and with no graph no link is claimed."""
        known = self.study.known
        is_from_links = known is not None and known.allowed.any() and self.study.derived[node]
        if not is_from_links or node not in self._changed or "level" not in self._kinds(node):
            return None
        parent = unlinked_parent(node, self.found.own, Both(*(each.y for each in self.rounds)), self.shares)
        return None if parent is None else self._names[parent]

    def _mix(self, node: int) -> Json:
        """The value of a column of text whose share rose most."""
        levels = self.logs.baseline.levels[self._names[node]]
        codes = recorded(Both(*(each.y for each in self.rounds)), node)
        before, now = (np.bincount(part.astype(int), minlength=len(levels)) / max(len(part), 1) for part in codes)
        level = int(np.argmax(now - before))
        return {"level": levels[level], "baseline": float(before[level]), "now": float(now[level])}

    def _independent_rounds(self) -> float:
        """What the baseline is worth at the node that wanders most."""
        rounds = np.isfinite(self.found.own.baseline).sum(0)
        is_usual = rounds >= rounds.max() / 2
        return float((rounds / self.shares.persistence)[is_usual].min())

    def _telling_series(self, node: int) -> tuple[str, Both[Grid]]:
        kinds = self._kinds(node)
        y = Both(*(each.y for each in self.rounds))
        if "errors" in kinds or (kinds and kinds[0] in self.found.shares):
            kind = "errors" if "errors" in kinds else kinds[0]
            return kind, self.found.shares[kind]
        if (levels := self.logs.baseline.levels.get(self._names[node])) is not None:
            risen = levels.index(self._mix(node)["level"])
            return "mix", Both(*(np.where(np.isnan(part), np.nan, part == risen) for part in y))
        is_all_its_own = self.study.known is not None and not self.study.known.allowed[node].any()
        return ("value", y) if self._is_untold(node) or is_all_its_own else ("own", self.found.own)


def _both(statistic: Callable[[Column], Any], values: Both[Column]) -> Json:
    return {name: float(statistic(part)) if len(part) else None for name, part in values._asdict().items()}
