"""The work of `ssem score`."""

from itertools import compress

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_array
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.io.problem_file import problem_of
from ssem_jax.model import Model
from ssem_jax.names import joined
from ssem_jax.protocols.limits import legal_super_arms
from ssem_jax.score.quadrature import ExactSum, Quadrature
from ssem_jax.score.taylor import Taylor
from ssem_jax.simulation.oracle import true_score
from ssem_jax.simulation.stability import instability
from ssem_jax.sizes import whole

_POINTS_IN_ALL = 1 << 27


def score_all(
    content: object, problem: str, *, scorer: str, degree: int | None, points: int | None, choose: int | None
) -> tuple[list[str], Float[np.ndarray, " sets"]]:
    """The name and value of each legal super arm, from the `content` of the file `problem`."""
    with jax.enable_x64():
        loaded = problem_of(content, problem, oracle=False)
        model, limits = loaded.model, loaded.task.limits
        if choose is not None:
            limits = limits.with_choose(whole("--choose", choose))
        x = legal_super_arms(limits)

        @compiled
        def values_of(model: Model, x: Bool[Array, "sets arms"]) -> Float[Array, " sets"]:
            if scorer == "taylor":
                return Taylor(degree=4 if degree is None else degree, choose=limits.choose)(model, x)
            if scorer == "exact":
                return ExactSum(limits.choose)(model, x)
            if points is not None:
                return Quadrature(points)(model, x)
            affordable = _POINTS_IN_ALL // len(x) // (8 if model.graph.cyclic else 1)
            return true_score(model, limits, None, 1 << min(max(affordable.bit_length() - 1, 10), 16))(x)

        values = np.asarray(values_of(model, as_array(x)))
        fault = instability(model, limits, loaded.arm_names)
    names = [joined(compress(loaded.arm_names, row), "+") for row in x]
    failed = np.flatnonzero(~np.isfinite(values))
    if len(failed):
        raise InputError(
            f"{problem}: the SEM is singular or has no solution for {len(failed)} of {len(x)} super arms, "
            f"such as {names[failed[-1]] or 'the empty set'}; weaken its loops"
        )
    if fault:
        raise InputError(f"{problem}: {fault}")
    return names, values
