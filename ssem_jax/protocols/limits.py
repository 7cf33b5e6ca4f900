"""Which super arms are legal."""

import itertools
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ssem_jax.checks import as_array, as_float, floats, is_traced, namespace, plain, refuse
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.sizes import whole

MOST_SUPER_ARMS = 1_000_000
KEYWORDS = ("costs", "budget", "selectable", "doses", "groups", "per_group")
_MOST_FOLDED = 1 << 14
_SLACK = 1 + 1e-6  # 0.1 + 0.2 fits a budget of 0.3
_TINY = 1e-9


class Limits(eqx.Module):
    """At most `choose` of the `selectable` arms, whose `costs` add up to at most `budget`.

    With several budgets, `costs` has a row for each. `groups` are lists of arms, which may overlap, or a mask with a
    row for each; a choice has at most `per_group` arms of each. With `doses`, each `x` lies anywhere in [0, 1], and
    all of these bound sums of `x`.
    """

    n_arms: int = eqx.field(static=True)
    choose: int = eqx.field(static=True)
    doses: bool = eqx.field(static=True, converter=plain)
    costs: Float[Array, "*budgets arms"] | None
    budget: Float[Array, "*budgets"] | None
    selectable: Bool[Array, " arms"] | None
    groups: Bool[Array, "groups arms"] | None
    per_group: Float[Array, " groups"] | None

    def __init__(
        self,
        n_arms: int,
        choose: int | None,
        *,
        costs: Any = None,
        budget: Any = None,
        selectable: Any = None,
        doses: bool = False,
        groups: Any = None,
        per_group: Any = None,
    ) -> None:
        self.n_arms, self.doses = whole("the number of arms", n_arms), doses
        refuse(costs is not None and budget is None, "costs have no effect without a budget", "give one")
        refuse(per_group is not None and groups is None, "per_group has no effect without groups", "give them")
        self.budget = None if budget is None else floats("budget", budget, least=0)
        self.costs = None if self.budget is None else _costs(costs, self.budget, n_arms)
        self.selectable = None if selectable is None else floats("selectable", selectable, shape=(n_arms,)) != 0
        self.groups = None if groups is None else _members(groups, n_arms)
        self.per_group = None
        if self.groups is not None:
            most = 1 if per_group is None else per_group
            self.per_group = floats("per_group", most, shape=(len(self.groups),), least=0)
        if self.is_rationed and not is_traced(self.costs, self.budget, self.groups, self.per_group):
            room = self._most_arms()
            choose = room if choose is None else choose
        self.choose = min(whole("choose", choose), n_arms)

    @property
    def is_rationed(self) -> bool:
        """Whether budgets or groups bound a choice."""
        return self.costs is not None or self.groups is not None

    @property
    def allowance(self) -> Float[Array, "*budgets"]:
        assert self.budget is not None
        return self.budget * _SLACK

    def rations(self) -> tuple[Float[Array, "rations arms"], Float[Array, " rations"]]:
        """What each arm uses of each budget and group, and how much there is of those."""
        uses = [part.reshape(-1, self.n_arms) for part in (self.costs, self.groups) if part is not None]
        supplies = [part.reshape(-1) for part in (self.budget, self.per_group) if part is not None]
        return as_float(jnp.concatenate(uses)), jnp.concatenate(supplies)

    def prices(self) -> Float[Array, " arms"]:
        """Each arm's share of the budgets, summed over them. With no budget, all are 1."""
        if self.costs is None:
            return jnp.ones(self.n_arms)
        shares = self.costs / (self.allowance[..., None] + _TINY)
        return shares.reshape(-1, self.n_arms).sum(0) + _TINY

    def _most_arms(self) -> int:
        """No legal choice has more arms, or a larger sum of doses."""
        most = self.n_arms
        if self.costs is not None:
            cheapest_first = np.cumsum(np.sort(self.costs), -1)
            allowance = np.asarray(self.budget)[..., None] * _SLACK
            most = int((cheapest_first <= allowance).sum(-1).min()) + self.doses
            if not self.doses and not (np.asarray(self.costs) <= allowance).reshape(-1, self.n_arms).all(0).any():
                least = np.asarray(self.costs).min(-1)
                advice = "raise them" if least.ndim else f"raise it to at least {least:g}"
                raise InputError(f"a budget of {np.asarray(self.budget)} buys no arm; {advice}")
        if self.groups is not None:
            in_no_group = ~np.asarray(self.groups).any(0)
            most = min(most, math.ceil(np.asarray(self.per_group).sum() + in_no_group.sum()))
            refuse(most == 0, "per_group allows no arm", "raise it")
        return most

    @property
    def n_super_arms(self) -> int:
        """How many sets have at most `choose` arms, whatever they cost."""
        return sum(math.comb(self.n_arms, size) for size in range(self.choose + 1))

    def with_choose(self, choose: int) -> "Limits":
        return Limits(self.n_arms, choose, **self.told())

    def told(self) -> dict[str, Any]:
        """The keywords that make these limits."""
        return {name: getattr(self, name) for name in KEYWORDS}

    def nothing(self, rows: int) -> Shaped[Array, "rows arms"]:
        """The empty choice, so many times."""
        return jnp.zeros((rows, self.n_arms), float if self.doses else bool)

    def open_arms(self, available: Bool[Array, " arms"] | None = None) -> Bool[Array, " arms"]:
        if available is None:
            return as_array(np.ones(self.n_arms, bool)) if self.selectable is None else self.selectable
        available = as_array(available, bool)
        if available.shape != (self.n_arms,):
            raise InputError(f"available must have one entry per arm ({self.n_arms}), not shape {available.shape}")
        return available if self.selectable is None else self.selectable & available

    def allows(
        self, x: Shaped[Array, "*sets arms"], available: Bool[Array, " arms"] | None = None
    ) -> Bool[Array, "*sets"]:
        legal = x.sum(-1) <= self.choose * _SLACK
        if self.selectable is not None or available is not None:
            legal &= ~((x != 0) & ~self.open_arms(available)).any(-1)
        if self.is_rationed:
            legal &= self.within_rations(x)
        return legal

    def within_rations(self, x: Shaped[Array, "*sets arms"]) -> Bool[Array, "*sets"]:
        uses, supplies = self.rations()
        return ((x[..., None, :] * uses).sum(-1) <= supplies * _SLACK).all(-1)

    def fill(
        self, priority: Float[Array, " arms"], available: Bool[Array, " arms"] | None = None
    ) -> Bool[Array, " arms"]:
        """Take arms by falling priority while they fit. One with priority `-inf` or NaN is never taken."""
        is_open = self.open_arms(available)
        xp = jnp if self.is_rationed else namespace(is_open, priority)
        wanted = xp.asarray(is_open) & (xp.asarray(priority) > -np.inf)
        priority = xp.where(wanted, priority, -np.inf)
        if not self.is_rationed:
            # Counting the arms ahead vectorises over seeds; a sort does not. XLA may compute a priority twice and
            # round it differently, so no arm meets itself, and the count is capped in case ties fall both ways.
            earlier = np.tri(self.n_arms, k=-1, dtype=bool)
            ahead = xp.where(earlier, priority >= priority[:, None], earlier.T & (priority > priority[:, None]))
            taken = wanted & (ahead.sum(1) < self.choose)
            return as_array(taken & ((earlier & taken).sum(1) < self.choose))

        def take(x: Array, arm: Array) -> tuple[Array, None]:
            trial = x.at[arm].set(wanted[arm])
            return jnp.where(self.allows(trial), trial, x), None

        return scan(take, jnp.zeros(self.n_arms, bool), jnp.argsort(-priority))[0]

    def super_arms(self) -> Bool[np.ndarray, "sets arms"]:
        """Every set of at most `choose` arms, whatever it costs: by size, then in colexicographic order."""
        if self.n_super_arms > MOST_SUPER_ARMS:
            raise InputError(
                f"choosing {self.choose} of {self.n_arms} gives {self.n_super_arms:,} super arms, too many to "
                f"enumerate (the limit is {MOST_SUPER_ARMS:,}); choose fewer, or use the default agent, which searches"
            )
        return _super_arms(self.n_arms, self.choose)

    def table(self) -> Bool[Array, "sets arms"]:
        """`super_arms` for a compiled program. XLA would spend minutes folding the sums over a large constant."""
        x = jnp.asarray(self.super_arms())
        return x if x.size <= _MOST_FOLDED else jax.lax.optimization_barrier(x)

    def index(self, x: Bool[Array, "*sets arms"]) -> Int[Array, "*sets"]:
        """The row of `x` in `super_arms()`."""
        # A set's k-th arm passes all sets of k - 1 arms, and those of k arms that lie before it.
        sizes, arms = range(self.choose), self.n_arms
        passed = np.array(
            [[math.comb(arms, k) + math.comb(arm, k + 1) for k in sizes] for arm in range(arms)], np.int32
        )
        is_kth = x[..., None] & (
            jnp.cumsum(x, -1, jnp.int32)[..., None] == np.arange(1, self.choose + 1, dtype=np.int32)
        )
        return jnp.where(is_kth, passed, 0).sum((-2, -1))


def _costs(costs: Any, budget: Float[Array, "*budgets"], n_arms: int) -> Float[Array, "*budgets arms"]:
    refuse(budget.ndim > 1 or budget.size == 0, "budget must be a number or a list of numbers", "give one for each")
    given = floats("costs", 1.0 if costs is None else costs, least=0)
    if budget.ndim and given.ndim != 2:
        raise InputError(f"with {len(budget)} budgets, costs need a row for each: the shape {(len(budget), n_arms)}")
    refuse(given.ndim == 2 and not budget.ndim, "costs have several rows", "give a list with a budget for each")
    return floats("costs", given, shape=(*budget.shape, n_arms))


def _members(groups: Any, n_arms: int) -> Bool[Array, "groups arms"]:
    example = "give lists of arms, such as [[0, 1], [2, 3, 4]]"
    if is_traced(groups):
        refuse(getattr(groups, "dtype", None) != np.dtype(bool), "groups that are traced must be a mask", example)
        return groups
    try:
        lists = [np.asarray(group) for group in (groups.values() if isinstance(groups, Mapping) else groups)]
    except (TypeError, ValueError):
        lists = []
    refuse(not lists or any(arms.ndim != 1 for arms in lists), "groups must be a list of lists", example)
    mask = np.zeros((len(lists), n_arms), bool)
    for row, arms in zip(mask, lists, strict=True):
        if arms.dtype == bool and len(arms) == n_arms:
            row[:] = arms
        elif arms.dtype.kind in "iu" and np.isin(arms, range(n_arms)).all() and len(set(arms)) == len(arms):
            row[arms] = True
        else:
            raise InputError(f"the group {arms.tolist()} must name arms from 0 to {n_arms - 1}, each once; {example}")
    return as_array(mask)


_allowed = compiled(Limits.allows)


def legal_super_arms(limits: Limits) -> Bool[np.ndarray, "sets arms"]:
    """The rows of `super_arms()` that the limits allow, outside JAX's transformations."""
    x = limits.super_arms()
    return x[np.asarray(_allowed(limits, as_array(x)))]


@lru_cache(maxsize=8)
def _super_arms(n_arms: int, choose: int) -> Bool[np.ndarray, "sets arms"]:
    blocks = [np.zeros((1, n_arms), bool)]
    for size in range(1, choose + 1):
        members = np.array(list(itertools.combinations(range(n_arms - 1, -1, -1), size)))[::-1]
        block = np.zeros((len(members), n_arms), bool)
        np.put_along_axis(block, members, True, axis=1)
        blocks.append(block)
    table = np.concatenate(blocks)
    table.setflags(write=False)
    return table
