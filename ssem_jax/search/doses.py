"""Search over continuous doses."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.checks import as_float
from ssem_jax.control.loops import fori_loop, scan
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.scorer import Score
from ssem_jax.protocols.search import Search, Shortlist, best_distinct, legal_values

_NUDGE = 0.02
_STRIDES = (0.02, 0.06, 0.2, 0.6)
_ENDS = (0.0, 1e-4, 1.0)


class DoseSearch(Search):
    """Projected ascent with a line search, from the last best doses and from random ones.

    With `ends`, each step also tries every arm at none, a trace and all of its dose. No slope shows a jump at 0.
    With `samples`, each random start is the best of so many.
    """

    width: int = eqx.field(static=True, default=6)
    steps: int = eqx.field(static=True, default=6)
    ends: bool = eqx.field(static=True, default=False)
    samples: int = eqx.field(static=True, default=0)

    def __call__(
        self,
        key: PRNGKeyArray,
        score: Score,
        limits: Limits,
        *,
        start: Shaped[Array, "starts arms"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Shortlist:
        arms = limits.n_arms
        project = jnp.vectorize(lambda x: legal_doses(x, limits, available), signature="(a)->(a)")

        def scores(trials: Float[Array, "width trials arms"]) -> Float[Array, "width trials"]:
            return score(trials.reshape(-1, arms)).reshape(trials.shape[:2])

        if self.samples:
            tried = project(jax.random.uniform(key, (self.width, self.samples, arms), minval=-0.1, maxval=1.1))
            x = tried[jnp.arange(self.width), legal_values(scores(tried), tried, limits, available).argmax(1)]
        else:
            x = jax.random.uniform(key, (self.width, arms), minval=-0.25, maxval=1.5)
        if start is not None:
            kept = as_float(start[: self.width // 2])
            x = x.at[: len(kept)].set(kept)

        def climb(x: Array, _: None) -> tuple[Array, Array]:
            # Differences go through the scorer's fast forward path, and need no Jacobian of a graph with loops.
            nudged = scores(x[:, None] + _NUDGE * jnp.concatenate([jnp.eye(arms), -jnp.eye(arms)]))
            slope = jnp.nan_to_num(nudged[:, :arms] - nudged[:, arms:])
            slope /= jnp.maximum(jnp.abs(slope).max(1, keepdims=True), jnp.finfo(slope.dtype).tiny)
            trials = x[:, None] + jnp.array([0, *_STRIDES])[:, None] * slope[:, None]
            if self.ends:
                at_ends = [jnp.where(jnp.eye(arms, dtype=bool), dose, x[:, None]) for dose in _ENDS]
                trials = jnp.concatenate([trials, *at_ends], 1)
            trials = project(trials)
            values = legal_values(scores(trials), trials, limits, available)
            return trials[jnp.arange(self.width), values.argmax(1)], values.max(1)

        x, values = scan(climb, project(x), length=self.steps)
        return best_distinct(x, values[-1], self.width)


def legal_doses(
    x: Float[Array, " arms"], limits: Limits, available: Bool[Array, " arms"] | None
) -> Float[Array, " arms"]:
    """Lower the doses, along each budget's costs, within each group, and then evenly, until they are legal."""
    ceiling = as_float(limits.open_arms(available))

    def lowered(x: Array, costs: Array, budget: Array | int) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            fits = (jnp.clip(x - middle * costs, 0, ceiling) * costs).sum() <= budget
            return jnp.where(fits, bracket[0], middle), jnp.where(fits, middle, bracket[1])

        most = jnp.where(costs > 0, jnp.maximum(x, 0) / jnp.where(costs > 0, costs, 1), 0).max()
        return x - fori_loop(20, halve, (jnp.zeros_like(most), most))[1] * costs

    if limits.is_rationed:
        x, _ = scan(lambda x, ration: (lowered(x, *ration), None), x, limits.rations())
    return jnp.clip(lowered(x, jnp.ones_like(x), limits.choose), 0, ceiling)
