"""Which super arms are legal."""

import itertools
import math
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ssem_jax.checks import as_array, floats, is_traced, plain, whole
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError

MOST_SUPER_ARMS = 1_000_000
_MOST_FOLDED = 1 << 14


class Limits(eqx.Module):
    """At most `choose` of the `selectable` arms, whose `costs` add up to at most `budget`.

    With `doses`, each `x` lies anywhere in [0, 1], and `choose` bounds their sum.
    """

    n_arms: int = eqx.field(static=True)
    choose: int = eqx.field(static=True)
    doses: bool = eqx.field(static=True, converter=plain)
    costs: Float[Array, " arms"] | None
    budget: Float[Array, ""] | None
    selectable: Bool[Array, " arms"] | None

    def __init__(
        self,
        n_arms: int,
        choose: int | None,
        *,
        costs: Any = None,
        budget: Any = None,
        selectable: Any = None,
        doses: bool = False,
    ) -> None:
        self.n_arms, self.doses = whole("the number of arms", n_arms), doses
        if costs is not None and budget is None:
            raise InputError("costs have no effect without a budget; give one")
        self.budget = None if budget is None else floats("budget", budget, shape=(), least=0)
        costs = 1.0 if costs is None else costs
        self.costs = None if budget is None else floats("costs", costs, shape=(n_arms,), least=0)
        self.selectable = None if selectable is None else floats("selectable", selectable, shape=(n_arms,)) != 0
        if self.costs is not None and not is_traced(self.costs, self.budget):
            affordable = int((np.cumsum(np.sort(self.costs)) <= self.allowance).sum()) + doses
            if affordable == 0:
                raise InputError(f"a budget of {budget} buys no arm; raise it to at least {min(self.costs):g}")
            choose = affordable if choose is None else choose
        self.choose = min(whole("choose", choose), n_arms)

    @property
    def allowance(self) -> Float[Array, ""]:
        assert self.budget is not None
        return self.budget * (1 + 1e-6)  # 0.1 + 0.2 fits a budget of 0.3

    @property
    def n_super_arms(self) -> int:
        """How many sets have at most `choose` arms, whatever they cost."""
        return sum(math.comb(self.n_arms, size) for size in range(self.choose + 1))

    def with_choose(self, choose: int) -> "Limits":
        return Limits(
            self.n_arms, choose, costs=self.costs, budget=self.budget, selectable=self.selectable, doses=self.doses
        )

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
        legal = x.sum(-1) <= self.choose * (1 + 1e-6)
        if self.selectable is not None or available is not None:
            legal &= ~((x != 0) & ~self.open_arms(available)).any(-1)
        if self.costs is not None:
            legal &= (x * self.costs).sum(-1) <= self.allowance
        return legal

    def fill(
        self, priority: Float[Array, " arms"], available: Bool[Array, " arms"] | None = None
    ) -> Bool[Array, " arms"]:
        """Take arms by falling priority while they fit. One with priority `-inf` or NaN is never taken."""
        wanted = self.open_arms(available) & (priority > -jnp.inf)
        priority = jnp.where(wanted, priority, -jnp.inf)
        if self.costs is None:
            # Counting the arms ahead vectorises over seeds; a sort does not. XLA may compute a priority twice and
            # round it differently, so no arm meets itself, and the count is capped in case ties fall both ways.
            earlier = np.tri(self.n_arms, k=-1, dtype=bool)
            ahead = jnp.where(earlier, priority >= priority[:, None], earlier.T & (priority > priority[:, None]))
            taken = wanted & (ahead.sum(1) < self.choose)
            return taken & ((earlier & taken).sum(1) < self.choose)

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
