"""What each node's mean would be if some nodes were set, or their own signals changed."""

from collections.abc import Mapping
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Bool, Float
from scipy.special import stdtrit

from ssem_jax.analysis.resampling import Resamples, estimate
from ssem_jax.analysis.unseen_bends import Points, unseen_bends
from ssem_jax.checks import as_float, floats, refuse
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.files import read_json
from ssem_jax.io.problem_file.reading import draws_from_dict
from ssem_jax.io.problem_file.writing import problem_to_dict
from ssem_jax.learn.stepwise.table import means
from ssem_jax.model import Model
from ssem_jax.model.combining import ADDED
from ssem_jax.model.routes import Route, Routes
from ssem_jax.model.signals import Rounds, Shifted
from ssem_jax.names import by_name, spelled_as_known
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.simulation.problem import Problem

if TYPE_CHECKING:
    from ssem_jax.analysis.result import Analysis

_POINTS = 1 << 13
_MOST_UNSOLVED = 0.01
_REPLICATES = 100


class Change(NamedTuple):
    """A node's mean `y` in the rounds that pass it. `low` to `high` is a 95% interval for `after - before`."""

    node: str
    before: float
    after: float
    low: float
    high: float


class Changes(list[Change]):
    """A list that is also a table."""

    def frame(self) -> pl.DataFrame:
        """A row for each node, with the fields of `Change` as columns."""
        return pl.DataFrame(self, schema=list(Change._fields), orient="row")

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{field}</th>" for field in Change._fields)
        rows = (
            f"<tr><th>{escape(node)}</th>{''.join(f'<td>{value + 0.0:.5g}</td>' for value in values)}</tr>"
            for node, *values in self
        )
        caption = "Each node's mean. Low to high is a 95% interval for the change."
        return f"<table><caption>{caption}</caption><tr>{head}</tr>{''.join(rows)}</table>"


class _Intervention(NamedTuple):
    """`shift` and `scale` are per arm, or per node if arms only set nodes. `value` is NaN at a node that is not set."""

    shift: Float[Array, " own"]
    scale: Float[Array, " own"]
    value: Float[Array, " nodes"]


def what_if(
    model: "str | Path | Analysis",
    *,
    shift: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    set: Mapping[str, float] | None = None,
) -> Changes:
    """Multiply own signals by `scale`, then add `shift`, in a result of `analyze` or in a problem file.

    The nodes in `set` are held at those values, and cut off from their parents and their own signals.

    Returns:
        A list with a `Change` for each node, whose `frame()` is a polars DataFrame. An interval has no width if the
        model comes with no resamples of a log.

    See Also:
        [What if?](what-if.md).
    """
    if hasattr(model, "_draws"):  # through the file's content, so that both give the same numbers
        result = cast("Analysis", model)
        return changes_of(problem_to_dict(result.problem, result._draws), "the analysis", shift, scale, set)
    return changes_of(read_json(model, "problem file"), model, shift, scale, set)


def changes_of(content: Any, path: str | Path, shift: Any, scale: Any, held: Any) -> Changes:
    """From the JSON that was read at `path`."""
    with jax.enable_x64():
        try:
            problem, draws = draws_from_dict(content)
        except InputError as fault:
            raise InputError(f"{path}: {fault}") from None
        intervention = _intervention(problem, shift, scale, held)
        model, *draws = _alike([problem.model, *draws])
        before, after = _responses(model, intervention)
        change = means(after - before)
        error = np.zeros(len(problem.names))
        if len(draws) > 1:
            others = [means(np.diff(_responses(draw, intervention), axis=0)[0]) for draw in draws]
            error = stdtrit(len(draws) - 1, 0.975) * np.sqrt(np.mean((others - change) ** 2, 0))
        if isinstance(model.signals, Routes):  # its draws all have the same rounds
            error = np.hypot(error, _error_of_mean(after - before))
        elif len(draws) > 1:
            error = np.hypot(error, _error_past_data(problem, model, intervention, before, after))
    columns = np.where(
        np.isfinite(before).any(0), [means(before), means(after), change - error, change + error], np.nan
    )
    return Changes(Change(name, *row) for name, row in zip(problem.names, columns.T.tolist(), strict=True))


def _error_past_data(
    problem: Problem, model: Model, intervention: _Intervention, before: Points, after: Points
) -> Float[np.ndarray, " nodes"]:
    """How far each mean would move if the edges bent where the log ends."""
    nodes = len(problem.names)
    graph = jax.device_get(model.graph)
    links = np.asarray(graph.adjacency)[:nodes, :nodes]
    if problem.task.expert is not None:  # a known link may have shown too little to be fitted
        links = links | np.asarray(problem.task.expert.required)
    is_free = np.isnan(intervention.value)
    signals = problem.model.signals
    rounds = len(signals.rows) if isinstance(signals, Rounds) else _POINTS
    bends = unseen_bends(links & is_free[:, None], before, after, rounds)
    moves = [means(_response(model, intervention, bend)[0] - after) for bend in bends]
    return np.sqrt(np.mean(np.square(moves), 0)) if moves else np.zeros(nodes)


def _alike(models: list[Model]) -> list[Model]:
    """The same models with arrays of the same shapes, so that one compiled program solves them all."""
    graphs = [model.graph for model in models]
    room = 1 << max(len(graph.terms.weight) for graph in graphs).bit_length()
    shapes = tuple(sorted({shape for graph in graphs for shape in graph.shapes}, key=lambda shape: shape.name))
    adds_up = all(graph.adds_up for graph in graphs)
    cyclic = any(graph.cyclic for graph in graphs)
    shifted = any(isinstance(model.signals, Shifted) for model in models)

    def widened(model: Model) -> Model:
        graph = jax.device_get(model.graph)
        places = np.array([shapes.index(shape) for shape in graph.shapes], np.int32)
        terms = replace(graph.terms, shape=places[graph.terms.shape])
        if graph.adds_up and not adds_up:
            terms = replace(terms, role=np.full_like(terms.source, ADDED), partner=np.full_like(terms.source, -1))
        terms = terms[np.minimum(np.arange(room), len(terms.weight) - 1)]  # those past the count are not live
        graph = replace(graph, terms=terms, shapes=shapes, cyclic=cyclic)
        signals = model.signals
        if shifted and not isinstance(signals, Shifted):
            signals = Shifted(signals, as_float(np.zeros(model.n_arms)))
        return Model(graph, signals, noise=model.noise, wiring=model.wiring, payoff=model.payoff)

    return [*map(widened, models)] if len(models) > 1 else models


def _intervention(problem: Problem, shift: Any, scale: Any, held: Any) -> _Intervention:
    wiring = problem.model.wiring
    by_node = wiring.routing is None or wiring.only_sets
    own = problem.names if by_node else problem.arm_names
    shifts = _named("--shift", shift, own, "node" if by_node else "arm")
    scales = _named("--scale", scale, own, "node" if by_node else "arm")
    values = _named("--set", held, problem.names, "node")
    for name in values if by_node else ():
        why = f"{name!r} is set, so its own signal no longer counts"
        refuse(name in shifts or name in scales, why, "drop its --set, or its --shift and --scale")
    return _Intervention(
        as_float([shifts.get(name, 0.0) for name in own]),
        as_float([scales.get(name, 1.0) for name in own]),
        as_float([values.get(name, np.nan) for name in problem.names]),
    )


def _named(flag: str, given: Any, names: tuple[str, ...], what: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for typed, value in by_name(flag, given).items():
        if (name := spelled_as_known([typed], names)[0]) not in names:
            raise unknown(what, name, names)
        refuse(name in values, f"{flag} names {name!r} twice", "keep one")
        values[name] = float(floats(f"the {flag} of {name}", value, shape=()))
    return values


def _responses(model: Model, intervention: _Intervention) -> Float[np.ndarray, "2 points nodes"]:
    """`y` before and after, which is NaN where a round does not pass."""
    shift, scale, value = intervention
    nothing = _Intervention(*map(as_float, (np.zeros_like(shift), np.ones_like(scale), np.full_like(value, np.nan))))
    before, was_ok = _response(model, nothing)
    after, is_ok = _response(model, intervention)
    ok = was_ok & is_ok
    if (~ok).mean() > _MOST_UNSOLVED:
        raise InputError("the model has no solution after this change, or its numbers overflow; make a smaller one")
    return np.where(ok[:, None], [before, after], np.nan)


def _response(
    model: Model, intervention: _Intervention, added: Points | None = None
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """`y` with something `added` to the nodes, and where it was solved."""
    if isinstance(model.signals, Routes):
        points = 1 << len(model.signals.rows).bit_length()
        extra = None
    else:
        points = _POINTS
        extra = as_float(np.zeros((model.n_nodes, points)) if added is None else added.T)
    y, ok, passes = jax.device_get(_solved(model, Quadrature(points), intervention, extra))
    return np.where(passes & ok[:, None], y.T, np.nan), ok


@compiled
def _solved(
    model: Model, quadrature: Quadrature, intervention: _Intervention, added: Float[Array, "nodes points"] | None
) -> tuple[Array, Array, Array]:
    wiring = model.wiring
    shift, scale, value = intervention
    if wiring.only_sets:  # no arm is selected, so a node's own part is its intercept and its noise
        model = _with_levels(model, wiring.padded(shift), wiring.padded(scale, 1))
        shift = jnp.zeros(model.n_arms)
        scale = jnp.ones(model.n_arms)
    model = _cut(model, value)
    b, outside, route = quadrature.draws(model, None, None)
    if added is not None:
        outside = wiring.padded(added)[:, None] + (0 if outside is None else outside)
    b = scale[:, None, None] * b + shift[:, None, None]
    if wiring.routing is None and not wiring.gains:  # else `_cut` has closed the signal's way in
        b = jnp.where(jnp.isnan(value)[:, None, None], b, 0)
    if route is not None:
        route = _cut_visits(route, value)
    on = wiring.exposure(jnp.full(model.n_arms, not (wiring.removing or wiring.hard)))
    outcome = model.settled(on[:, None, None], b, outside, route, "rescue")
    return outcome.y[:, 0], outcome.ok[0], jnp.bool(True) if route is None else route.passes(model.n_nodes)


def _with_levels(model: Model, shift: Float[Array, " graph_nodes"], scale: Float[Array, " graph_nodes"]) -> Model:
    """Each node's intercept and noise multiplied by `scale`, and then shifted."""
    model = eqx.tree_at(lambda part: part.graph.intercept, model, scale * model.graph.intercept + shift)
    return model if model.noise is None else eqx.tree_at(lambda part: part.noise, model, scale * model.noise)


def _cut(model: Model, value: Float[Array, " nodes"]) -> Model:
    """Pearl's mutilated graph: a node that is set keeps no edge, routing or noise, and its intercept is its value."""
    wiring = model.wiring
    terms = model.graph.terms
    is_free = as_float(jnp.isnan(value))
    kept = wiring.padded(is_free, 1)
    model = _with_levels(model, wiring.padded(jnp.nan_to_num(value)), kept)
    model = eqx.tree_at(lambda part: part.graph.terms.weight, model, kept[terms.target] * terms.weight)
    if wiring.routing is None:
        return model
    return eqx.tree_at(lambda part: part.wiring.routing, model, is_free[:, None] * wiring.routing)


def _cut_visits(route: Route, value: Float[Array, " nodes"]) -> Route:
    """Nothing feeds a visit to a node that is set, and a round's visits to that node share its value."""
    is_set = (route.node >= 0) & ~jnp.isnan(value)[route.node]
    feeds_one = jnp.take_along_axis(is_set, route.to, -1)
    total = jax.vmap(lambda node, weight: jnp.zeros_like(value).at[node].add(weight)[node])(route.node, route.weight)
    # Each visit has the whole value already, as its node's intercept.
    surplus = value[route.node] * (1 / jnp.where(total == 0, 1, total) - 1)
    outside = jnp.where(is_set, surplus, route.outside)
    floor = None if route.floor is None else jnp.where(is_set, -jnp.inf, route.floor)
    return replace(route, to=jnp.where(feeds_one, -1, route.to), outside=outside, floor=floor)


def _error_of_mean(values: Float[np.ndarray, "rounds nodes"]) -> Float[np.ndarray, " nodes"]:
    """Half the width of its 95% interval, from the bootstrap of any analysis."""
    resamples = Resamples.draw(np.nansum(values, 1), _REPLICATES, np.random.default_rng(0))
    estimates = map(estimate, resamples.of(values).T)
    return np.array([((each["high"] or 0) - (each["low"] or 0)) / 2 for each in estimates])
