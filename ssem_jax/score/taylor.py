"""The paper's scorer: the expectation of the payoff's Taylor polynomial."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.checks import is_traced
from ssem_jax.control.arrays import in_chunks
from ssem_jax.control.entry import entry_point
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.protocols.scorer import Score, Scorer
from ssem_jax.score import expansion, multi_indices, series
from ssem_jax.sizes import whole

MOST_DEGREE = 8
_MOST_TERMS = 50_000


class Taylor(Scorer):
    """Values of super arms of at most `choose` arms, from a Taylor polynomial about the mean signals.

    As in Bauschmann and Maghsudi (2026), the arms are taken to be independent and the model noise to be zero.
    Without `choose`, every arm is a variable of the series, which costs more.
    """

    degree: int = eqx.field(static=True)
    choose: int | None = eqx.field(static=True)

    def __init__(self, degree: int = 4, *, choose: int | None = None) -> None:
        self.degree = whole("degree", degree, least=0)
        self.choose = None if choose is None else whole("choose", choose)
        if self.degree > MOST_DEGREE:
            raise InputError(f"degree must be at most {MOST_DEGREE}, not {degree}; quadrature has no truncation")

    @entry_point
    def prepare(
        self, model: Model, *, key: PRNGKeyArray | None = None, context: Float[Array, " nodes"] | None = None
    ) -> Score:
        """Take the moments once, for many calls."""
        centre, variables = model.signals.mean, self._variables(model)
        moments = model.signals.moments(centre, self.degree)

        def score(x: Shaped[Array, "sets arms"]) -> Float[Array, " sets"]:
            products = moment_products(moments, expansion.members(x, variables))
            return (self.coefficients(model, x, centre=centre, context=context) * products).sum(0)

        @jax.numpy_rank_promotion("allow")
        def checked(x: Shaped[Array, "sets arms"]) -> Float[Array, " sets"]:
            self._check(model, x)
            return in_chunks(score, jnp.asarray(x), expansion.sets_per_chunk(model, self.degree, variables))

        return checked

    @entry_point
    def coefficients(
        self,
        model: Model,
        x: Shaped[Array, "sets arms"],
        *,
        centre: Float[Array, " arms"] | None = None,
        context: Float[Array, " nodes"] | None = None,
    ) -> Float[Array, "terms sets"]:
        """`D^alpha r(x * centre) / alpha!`, with a row for each row `alpha` of `exponents(model)`."""
        self._check(model, x)
        variables, x = self._variables(model), jnp.asarray(x)
        centre = model.signals.mean if centre is None else jnp.asarray(centre)
        table = expansion.expand(model, x, centre[None], degree=self.degree, variables=variables, context=context)
        return jnp.where((x != 0).sum(1) <= variables, table, jnp.nan)

    def exponents(self, model: Model) -> Int[np.ndarray, "terms variables"]:
        """The multi-indices. A column is a set's first, second, ... arm; or an arm, if every arm is a variable."""
        return multi_indices.exponents(self._variables(model), self.degree).copy()

    def _variables(self, model: Model) -> int:
        variables = expansion.n_variables(model.wiring, model.n_arms, self.choose or model.n_arms)
        if (terms := multi_indices.count(variables, self.degree)) > _MOST_TERMS:
            raise InputError(f"degree {self.degree} in {variables} signals has {terms:,} terms; lower the degree")
        return variables

    def _check(self, model: Model, x: Shaped[Array, "sets arms"]) -> None:
        if np.ndim(x) != 2 or np.shape(x)[1] != model.n_arms:
            raise InputError(f"x must be rows of {model.n_arms} entries, one per arm, not of shape {np.shape(x)}")
        if not is_traced(x) and (np.count_nonzero(x, axis=1) > self._variables(model)).any():
            raise InputError(f"a super arm has more than {self.choose} arms; raise choose")


def moment_products(
    moments: Float[Array, "orders arms"], arms: Int[Array, "variables sets"]
) -> Float[Array, "terms sets"]:
    """The product over each set's arms of the moments that a multi-index names."""
    powers = multi_indices.exponents(len(arms), len(moments) - 1)
    own = expansion.of_members(moments, arms).at[0].set(1)
    products = series.rows(own[:, 0], powers[:, 0])
    for variable in range(1, len(arms)):
        products *= series.rows(own[:, variable], powers[:, variable])
    return products
