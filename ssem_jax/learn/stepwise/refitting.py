"""A node's fit on resampled rounds, in one step from its fit on all of them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from ssem_jax.learn.stepwise.curves import NO_CURVE, Curve
from ssem_jax.learn.stepwise.doubts import Doubt
from ssem_jax.learn.stepwise.regression import NodeFit, Regression, inverse, normal_equations, spline_columns
from ssem_jax.learn.stepwise.table import Column


class Refit:
    """Keeps the design and the robust weights, so that a replicate is a single solve."""

    def __init__(self, regression: Regression, node: int, fit: NodeFit, doubts: dict[int, Doubt]) -> None:
        self.fit = fit
        self.doubts = doubts
        self.rounds = np.isfinite(fit.residual)
        self.is_fixed = not self.rounds.any()
        if self.is_fixed:
            return
        self.design = regression.centred_design(fit.forms, self.rounds, fit.joints)
        self.tools = regression.tools(node, fit.forms, self.rounds)
        self.residual = fit.residual[self.rounds]
        self.trust = fit.trust[self.rounds]
        self.parameters = np.pad(fit.parameters, (0, len(self.design) - len(fit.parameters)))
        spread = regression.target(node)[self.rounds].var()
        ridge = spline_columns(fit.forms, fit.joints, len(self.design)) * fit.deviation**2 / (spread or 1)
        gram, self.moment = normal_equations(self.design, self.residual, self.trust, self.tools)
        # Where the resample lacks a rare level or a rare winner, its weight stays as it is.
        self.damping = np.diag(ridge) + 1e-6 * gram

    def __call__(self, counts: Column, picked: Int[np.ndarray, " picked"], rng: np.random.Generator) -> NodeFit:
        """`picked` lists each round as often as `counts` says."""
        fit = self.fit
        residual = fit.residual.copy()
        if not self.is_fixed:
            gram, moment = normal_equations(self.design, self.residual, self.trust * counts[self.rounds], self.tools)
            step = inverse(gram + self.damping) @ (moment - self.moment)
            fit = fit.moved(self.parameters + step)
            residual[self.rounds] -= step @ self.design
        bends = dict(fit.bends)
        for source, (term, deviation) in self.doubts.items():
            bends[source] = bends.get(source, NO_CURVE).plus(Curve((term,), rng.normal(0, deviation, 1)))
        return replace(fit, residual=residual[picked], trust=fit.trust[picked], bends=bends)
