"""SSEM-UCB, SSEM-UCB-JO and SSEM-UCB-Norm. `docs/paper.md` describes every setting."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from ssem_jax.agents.composed import ComposedAgent, compose
from ssem_jax.checks import flag, floats, is_traced, one_of, refuse
from ssem_jax.errors import unknown
from ssem_jax.learn.fit.learner import PenalisedFit
from ssem_jax.policies.upper_bound.bounds import normal_bound, taylor_bound
from ssem_jax.policies.upper_bound.opening import Opening
from ssem_jax.policies.upper_bound.policy import UpperBound
from ssem_jax.protocols.scorer import Scorer
from ssem_jax.protocols.search import Search
from ssem_jax.protocols.task import Task, Told
from ssem_jax.score.confidence import External
from ssem_jax.score.internal import AveragedBound, InternalBound
from ssem_jax.score.quadrature import ExactSum, Quadrature
from ssem_jax.score.taylor import Taylor
from ssem_jax.search.enumeration import Challengers, Enumeration
from ssem_jax.sizes import whole


class Settings(Told, total=False):
    """The options of all three algorithms."""

    confidence: Any
    external: Any
    decay: Any
    form: str
    cap: Any
    signal_range: Any
    penalty: str
    lam: Any
    density: Any
    theta: Any
    threshold: Any
    cycles: bool
    order: Any
    growth: Any
    solver: str
    search: str | Search
    challengers: int
    start: str
    explore: Any


class TaylorSettings(Settings, total=False):
    """The further options of the two that track every moment."""

    bound: str
    centre: Any
    remainder: str | None
    scorer: str | Scorer
    points: int
    levels: int | None


# `plays` is how often the opening tries each arm, on average. With bounds this narrow, an arm whose edges the
# first rounds left unclear would otherwise never be tried again.
PRINTED = {"confidence": 1.0, "external": 1.0, "decay": 0.0, "plays": 0}
TUNED = {
    "jo": {"confidence": 1e-4, "external": 0.002, "decay": 0.1, "plays": 6},
    "ssem-ucb": {"confidence": 1e-4, "external": 0.003, "decay": 0.0, "plays": 6},
    "norm": {"confidence": 1e-4, "external": 0.02, "decay": 0.1, "plays": 6},
}
_DEFAULTS = {
    "form": "max",
    "solver": "exact",
    "search": "all",
    "challengers": 64,
    "start": "cover",
    "bound": "termwise",
    "scorer": "taylor",
    "points": 64,
}
_FIT_SETTINGS = ("penalty", "lam", "density", "theta", "threshold", "cycles", "order", "growth", "levels", "centre")
_HISTOGRAM_LEVELS = 16


def ssem_ucb_jo(
    n_arms: int, choose: int | None, *, degree: int = 4, paper: bool = False, **settings: Unpack[TaylorSettings]
) -> ComposedAgent:
    """SSEM-UCB-JO: one fit over all rounds, and Taylor bounds of `degree`. `paper` drops the tuned scales.

    Returns:
        An [agent](python.md#agents), which also has `model`, `scores` and `degree`.

    References:
        Bauschmann and Maghsudi (2026); [the settings](paper.md#settings).
    """
    task, own = _split(n_arms, choose, "jo", paper, settings, TaylorSettings)
    return _with_moments(task, own, degree, fit="joint")


def ssem_ucb(
    n_arms: int, choose: int | None, *, degree: int = 4, paper: bool = False, **settings: Unpack[TaylorSettings]
) -> ComposedAgent:
    """SSEM-UCB: a fit per arm, assembled into one DAG. Its external bound grows more slowly than JO's.

    Returns:
        An [agent](python.md#agents), which also has `model`, `scores` and `degree`.

    References:
        Bauschmann and Maghsudi (2026); [the settings](paper.md#settings).
    """
    task, own = _split(n_arms, choose, "ssem-ucb", paper, settings, TaylorSettings)
    return _with_moments(task, own, degree, fit="per-arm")


def ssem_ucb_norm(
    n_arms: int,
    choose: int | None,
    *,
    degree: int = 2,
    paper: bool = False,
    fit: str = "per-arm",
    **settings: Unpack[Settings],
) -> ComposedAgent:
    """SSEM-UCB-Norm: for normal signals, of which it tracks the mean and the variance. `fit` may be `"joint"`.

    Returns:
        An [agent](python.md#agents), which also has `model`, `scores` and `degree`.

    References:
        Bauschmann and Maghsudi (2026); [the settings](paper.md#settings).
    """
    task, own = _split(n_arms, choose, "norm", paper, settings, Settings)
    refuse(own["search"] == "tree", "Norm moves each set's centre, so sets share no work", "use search='all'")
    search, scorer = _search(task, own), Taylor(degree, choose=task.choose)
    return _agent(task, own, scorer, search, normal_bound(task, search, degree=degree), fit=fit, normal=True)


def _with_moments(task: Task, own: dict[str, Any], degree: int, *, fit: str) -> ComposedAgent:
    search, scorer, tree = _search(task, own), own["scorer"], own["search"] == "tree"
    if not isinstance(scorer, Scorer):
        summed = one_of("scorer", scorer, "taylor", "quadrature", "sum") == "sum"
        refuse(summed and own["levels"] is None, "a sum needs to know how many values a signal takes", "give levels")
        averaging = ExactSum(task.choose) if summed else Quadrature(own["points"])
        scorer = Taylor(degree, choose=task.choose) if scorer == "taylor" else averaging
    if own["centre"] is None:
        own["centre"] = "zero" if tree else "mean"
    named = own["centre"] if isinstance(own["centre"], str) else "fixed"
    refuse(tree and named != "zero", "only about zero do super arms share coefficients", "use centre='zero'")
    internal: InternalBound = AveragedBound()
    if isinstance(scorer, Taylor):
        internal = taylor_bound(
            task,
            search,
            degree=scorer.degree,
            bound=own["bound"],
            tree=tree,
            remainder=own["remainder"],
            both_sides=own["search"] == "elimination",
        )
    else:
        of_series = named != "mean" or own["remainder"] or own["bound"] != "termwise" or own["solver"] != "exact"
        refuse(of_series, "centre, bound, remainder, solver and the tree shape a Taylor series", "use scorer='taylor'")
    if own["levels"] is None and (own["remainder"] or not isinstance(scorer, Taylor)):
        own["levels"] = _HISTOGRAM_LEVELS
    return _agent(task, own, scorer, search, internal, fit=fit, normal=False)


def _search(task: Task, own: dict[str, Any]) -> Search:
    refuse(task.limits.doses, "the paper's algorithms choose among sets, so they cannot take doses")
    if isinstance(own["search"], Search):
        return own["search"]
    name = one_of("search", own["search"], "all", "tree", "elimination", "challengers")
    why = "elimination drops an arm for good, which drift can make wrong"
    refuse(name == "elimination" and task.drift is not None, why, "drop one")
    return Challengers(whole("challengers", own["challengers"])) if name == "challengers" else Enumeration()


def _agent(
    task: Task, own: dict[str, Any], scorer: Scorer, search: Search, internal: InternalBound, *, fit: str, normal: bool
) -> ComposedAgent:
    given = {name: own[name] for name in _FIT_SETTINGS if own.get(name) is not None}
    learner = PenalisedFit(task, fit=fit, moments=internal.orders, **given)
    external = External(
        floats("external", own["external"], shape=(), least=0),
        floats("decay", own["decay"], shape=(), least=0),
        task.choose,
        summed=one_of("form", own["form"], "max", "sum") == "sum",
        joint=fit == "joint" and not normal,
    )
    width, cap, explore = own["signal_range"], own["cap"], own["explore"]
    explore = explore if is_traced(explore) else whole("explore", np.asarray(explore).item(), least=0)
    triangular = one_of("start", own["start"], "cover", "triangular") == "triangular"
    network = one_of("solver", own["solver"], "exact", "network") == "network"
    why = "the network sees only what is added to the nodes"
    refuse(network and (task.wiring.gains or task.wiring.is_gated), why, "use solver='exact'")
    policy = UpperBound(
        internal,
        external,
        Opening(jnp.asarray(explore, jnp.int32), 1 + normal, triangular * learner.graph.design.basis.size),
        confidence=floats("confidence", own["confidence"], shape=(), least=0),
        width=None if width is None else floats("signal_range", width, shape=(task.n_arms,), least=1e-30),
        cap=None if cap is None else floats("cap", cap, shape=()),
        spanned=cap is None and not normal,
        eliminates=own["search"] == "elimination",
        uses_network=network,
    )
    return compose(task, learner=learner, scorer=scorer, policy=policy, search=search)


def _split(
    n_arms: int, choose: int | None, name: str, paper: bool, settings: Mapping[str, Any], known: type
) -> tuple[Task, dict[str, Any]]:
    """The task, and every other setting with its default filled in."""
    for setting in settings.keys() - known.__annotations__.keys():
        raise unknown(f"setting of {name}", setting, ["degree", "paper", *known.__annotations__])
    told: Any = {key: value for key, value in settings.items() if key in Told.__annotations__}
    scales = PRINTED if flag("paper", paper) else TUNED[name]
    task = Task(n_arms, choose, **told)
    explore = math.ceil(scales["plays"] * task.n_arms / task.choose)
    return task, {**dict.fromkeys(known.__annotations__), **_DEFAULTS, **scales, "explore": explore, **settings}
