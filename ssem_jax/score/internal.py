"""The internal bound: the most that a super arm may be worth, given what is known of the signals."""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.model import Model
from ssem_jax.protocols.scorer import Scorer
from ssem_jax.record import Record
from ssem_jax.score.confidence import Belief, Interval
from ssem_jax.score.corners import Corners
from ssem_jax.score.degree import DegreeFound, DegreeSearch
from ssem_jax.score.expansion import Solver, expand


class Question(eqx.Module):
    """Which sets to score, and under what."""

    model: Model
    belief: Belief
    x: Bool[Array, "sets arms"]
    context: Float[Array, " nodes"] | None = None
    solver: Solver | None = None
    scorer: Scorer | None = None

    def coefficients(self, centre: Float[Array, "#sets arms"], degree: int, variables: int) -> Array:
        return expand(
            self.model, self.x, centre, degree=degree, variables=variables, context=self.context, solver=self.solver
        )


class InternalBound(eqx.Module):
    """`prepare` is the costly part, done when the model changes. The call gives a lower and an upper bound."""

    @property
    def orders(self) -> int:
        """The highest moment that it reads."""
        return 2

    @property
    def follows_counts(self) -> bool:
        """Whether `prepare` must also run as the radii shrink."""
        return False

    @abc.abstractmethod
    def prepare(self, question: Question) -> Any: ...

    def is_partial(self, prepared: Any) -> Bool[Array, ""]:
        """Whether each call needs `complete` first."""
        return jnp.bool(False)

    def complete(self, prepared: Any, belief: Belief) -> Any:
        """The part of a call whose cost depends on the model."""
        return prepared

    @abc.abstractmethod
    def __call__(self, prepared: Any, belief: Belief) -> Interval: ...


class Prepared(Record):
    stored: Any
    found: DegreeFound | None


class TaylorBound(InternalBound):
    """With a `search`, the degree of `corners` is a cap."""

    corners: Corners
    search: DegreeSearch | None = None

    @property
    def orders(self) -> int:
        return max(self.corners.degree, 2)

    def prepare(self, question: Question) -> Prepared:
        corners, found = self.corners, None
        asked = replace(question, x=corners.expanded(question.x))
        table = asked.coefficients(question.belief.centre[None], corners.degree, corners.variables)
        if self.search is not None:
            table, found = self.search(table, question.model, question.belief, question.x, question.context)
        return Prepared(corners.store(table, question.x), found)

    def __call__(self, prepared: Prepared, belief: Belief) -> Interval:
        intervals = belief.intervals(self.corners.degree)
        return -self.corners(prepared.stored, intervals, -1), self.corners(prepared.stored, intervals)


class AveragedBound(InternalBound):
    """A value free of truncation, from the scorer, and what moving each arm's law within its mean's interval adds."""

    def prepare(self, question: Question) -> tuple[Float[Array, " sets"], Float[Array, "arms sets"]]:
        assert question.scorer is not None
        steps = 0.05 * question.belief.width
        values, changes = question.scorer.differences(question.model, question.x, steps, context=question.context)
        slopes = changes / steps[:, None]
        return values - (slopes * question.belief.moments[1, :, None]).sum(0), slopes  # the value at the centres

    def __call__(self, prepared: Any, belief: Belief) -> Interval:
        value, slopes = prepared
        down, up = (slopes * end[1, :, None] for end in belief.intervals(1))
        return value + jnp.minimum(down, up).sum(0), value + jnp.maximum(down, up).sum(0)
