"""What a live agent was set up with, by node name."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.agents.names import DEFINED_ON_Z, name_and_settings
from ssem_jax.errors import InputError, unknown
from ssem_jax.names import as_link, as_names, by_name, folded, spelled_as_known
from ssem_jax.sizes import at_most, number, whole


@dataclass(frozen=True)
class Settings:
    """Plain JSON values. `nodes` only grows, so a name keeps its column for good."""

    nodes: list[str]
    choose: int | None
    agent: str = "default"
    seed: int = 0
    basis: list[str] | None = None
    weights: dict[str, float] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    budget: float | None = None
    minimise: bool = False
    question: str = "source"
    lags: int = 0
    drift: str | None = None
    links: list[tuple[str, str, str]] = field(default_factory=list)
    retired: list[str] = field(default_factory=list)

    @staticmethod
    def given(nodes: Iterable[Any], choose: Any, **settings: Any) -> "Settings":
        """From a user's values, which may be those of NumPy or pandas."""
        for name in settings.keys() - {each.name for each in fields(Settings)}:
            raise unknown("setting", name, [each.name for each in fields(Settings)[2:-1]])
        plain = {name: _plain(value) for name, value in settings.items()}
        plain |= {name: numbers_by_name(name, settings.get(name)) for name in ("weights", "costs")}
        plain["links"] = [as_link(link) for link in plain.get("links") or ()]
        given = Settings(as_names("nodes", nodes), _plain(choose), **plain)
        at_most("the number of nodes", len(given.nodes))
        at_most("lags", whole("lags", given.lags, least=0))
        return given

    def __post_init__(self) -> None:
        if not self.nodes or not all(isinstance(name, str) and name.strip() for name in self.nodes):
            raise InputError("give at least one node, and a name to each")
        name, count = Counter(map(folded, self.nodes)).most_common(1)[0]
        if count > 1:
            raise InputError(f"{count} nodes are named {name!r}; give each a name of its own")
        if self.question not in ("source", "fix"):
            raise unknown("question", self.question, ("source", "fix"))
        if whole("seed", self.seed, least=0) >= 2**32:
            raise InputError("seed must be below 2**32")

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {folded(name): column for column, name in enumerate(self.nodes)}

    def knows(self, name: object) -> bool:
        """Letter case and spacing do not matter, as in logs."""
        return folded(name) in self._columns

    def column(self, name: object) -> int:
        if not self.knows(name):
            raise unknown("node", str(name), self.nodes)
        return self._columns[folded(name)]

    def spelled(self, names: Any) -> list[str]:
        """One name or several, as the agent spells those that it knows."""
        return spelled_as_known(as_names("nodes", [names] if isinstance(names, str | Number) else names), self.nodes)

    def mask(self, names: Any) -> Bool[np.ndarray, " nodes"]:
        return np.isin(np.arange(len(self.nodes)), [self.column(name) for name in self.spelled(names)])

    def vector(self, what: str, values: Any, default: float) -> Float[np.ndarray, " nodes"]:
        """`None` stands for the default, as a gap in a pandas Series does."""
        vector = np.full(len(self.nodes), default)
        for name, value in by_name(what, values).items():
            column = self.column(name)
            if value is not None:
                vector[column] = number(f"{what} of {name!r}", value, least=-1e18, most=1e18)
        return vector

    @property
    def active(self) -> Bool[np.ndarray, " nodes"]:
        return ~self.mask(self.retired)

    @property
    def needs_z(self) -> bool:
        return self.agent_name in DEFINED_ON_Z

    @property
    def agent_name(self) -> str:
        return name_and_settings(self.agent)[0]


def numbers_by_name(what: str, values: Any) -> dict[str, float]:
    return {name: _plain(value) for name, value in by_name(what, values).items() if value is not None}


def _plain(value: Any) -> Any:
    """A frame or an array as lists, and a NumPy number as Python's."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
