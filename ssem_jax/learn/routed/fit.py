"""What each link passes on: a curve that all links share, and each link's departure from it, shrunk towards none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ssem_jax.learn.routed.system import Schedule, System
from ssem_jax.learn.stepwise.curves import Curve, Term, features
from ssem_jax.visits import Amount, Visits

_OUTLIER = 10.0  # root mean square residuals: a step this far off has half its weight
_POOLED_STEPS = 10.0  # a link with so many has its intercept halfway between its own and the shared one


@dataclass(frozen=True)
class Recipe:
    """The choices that a validation period settles."""

    gains: bool = False  # part of a visit's z only makes up for the way there
    knots: tuple[float, ...] = ()
    pooling: float = np.inf  # as `_POOLED_STEPS`, for a link's slope


@dataclass(frozen=True, eq=False)
class Links:
    """The defaults pass everything on, as a caller's wait does."""

    n_nodes: int
    keys: Int[np.ndarray, " links"]
    slopes: Float[np.ndarray, " links+1"]  # the last is that of a link that the fit never saw
    intercepts: Float[np.ndarray, " links+1"]
    bends: Curve = Curve((), np.zeros(0))
    gain: float = 1.0
    is_exact: bool = False

    @staticmethod
    def exact(visits: Visits, n_nodes: int) -> "Links":
        keys = np.unique(link_keys(visits, n_nodes)[visits.to >= 0])
        return Links(n_nodes, keys, np.ones(len(keys) + 1), np.zeros(len(keys) + 1), is_exact=True)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [divmod(key, self.n_nodes) for key in self.keys.tolist()]

    def of(self, visits: Visits) -> Int[np.ndarray, " visits"]:
        """The link by which each visit feeds the next."""
        keys = link_keys(visits, self.n_nodes)
        at = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -2)[at] == keys, at, len(self.keys))

    def system(self, schedule: Schedule, *, unexplained: bool) -> System:
        visits = schedule.visits
        slope, own = self.slopes[self.of(visits)], self._own(visits)
        if self.is_exact:
            return System(schedule, own, np.zeros(len(visits)), slope, self.bends)
        rest = visits.y - _received(visits, slope * visits.y + self.bends(visits.y))
        if unexplained:
            own = rest - visits.brought * visits.enters
        return System(schedule, own, rest - own, slope, self.bends)

    def predict(self, schedule: Schedule) -> Amount:
        """`y` from `z`, and from what each round had at its first visit."""
        visits = schedule.visits
        link = self.of(visits)
        drive = self._own(visits) + visits.brought + _received(visits, self.intercepts[link])
        return schedule.solve(drive, self.slopes[link], self.bends)

    def _own(self, visits: Visits) -> Amount:
        return np.nan_to_num(visits.z) * np.where(visits.has_input, self.gain, 1)


class LinkRegression:
    """Ridge regression of each step of a trip on the one before."""

    def __init__(self, visits: Visits, n_nodes: int, recipe: Recipe) -> None:
        source = np.flatnonzero(visits.to >= 0)
        target, u = visits.to[source], visits.y[source]
        self.n_nodes, self.round, self.form = (
            n_nodes,
            visits.round[source],
            tuple(Term("hinge", k) for k in recipe.knots),
        )
        self.keys, link = np.unique(link_keys(visits, n_nodes)[source], return_inverse=True)
        z, steps, links = np.nan_to_num(visits.z[target]), len(source), len(self.keys)
        self.target = visits.y[target] - z - u
        shared = np.vstack([np.ones(steps), u, z * recipe.gains, features(self.form, u)]).T
        is_pooled = np.isinf(recipe.pooling)
        own = [
            sparse.csr_array((x, (np.arange(steps), link)), (steps, links))
            for x in (np.ones(steps), u * (not is_pooled))
        ]
        self.design = sparse.hstack([sparse.csr_array(shared), *own], format="csr")
        sizes = (shared**2).sum(0) / max(steps, 1)
        sizes[sizes == 0] = 1
        slopes = sizes[1] * (1 if is_pooled else recipe.pooling)
        self.ridge = np.concatenate([1e-6 * sizes, np.full(links, _POOLED_STEPS), np.full(links, slopes)])

    def fit(self, counts: Int[np.ndarray, " rounds"] | None = None) -> Links:
        """Each round counts so many times."""
        weights = self._solve(self._trust * (1 if counts is None else counts[self.round]))
        (intercept, slope, gain), bends, own = np.split(weights, [3, 3 + len(self.form)])
        intercepts, slopes = (np.append(part, 0) for part in np.split(own, 2))
        return Links(
            self.n_nodes, self.keys, 1 + slope + slopes, intercept + intercepts, Curve(self.form, bends), 1 + gain
        )

    @cached_property
    def _trust(self) -> Float[np.ndarray, " steps"]:
        """Incidents must keep their weight, for they are most of the variance. Only a wild value loses it."""
        squares = self.target**2
        return 1 / (1 + squares / (_OUTLIER**2 * squares.mean())) if squares.any() else np.ones(len(squares))

    def _solve(self, trust: Float[np.ndarray, " steps"]) -> Float[np.ndarray, " weights"]:
        weighted = (self.design * trust[:, None]).T.tocsr()
        gram = weighted @ self.design + sparse.diags_array(self.ridge)
        return spsolve(gram.tocsc(), weighted @ self.target, permc_spec="MMD_AT_PLUS_A")


def link_keys(visits: Visits, n_nodes: int) -> Int[np.ndarray, " visits"]:
    return np.where(visits.to < 0, -1, visits.node.astype(np.int64) * n_nodes + visits.node[visits.to])


def _received(visits: Visits, sent: Amount) -> Amount:
    feeds = visits.to >= 0
    return np.bincount(visits.to[feeds], sent[feeds], len(visits))
