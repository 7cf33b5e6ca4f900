"""Model choices on a validation period, errors on the final one, and the placebo.

An option is fitted on the first half of the rounds, and kept if it lowers the error on the third quarter by a standard
error. Instruments need three where `z` explains under half of the variance. The final errors are those of a fit to
three quarters, which predicts the last quarter's `y` from `z` alone, or from the parents' `y` if there is no `z`.
The placebo searches for edges again with each node's rounds shuffled apart.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.learn.stepwise.forms import STRAIGHT
from ssem_jax.learn.stepwise.network import Network, Recipe
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import Column, Grid, Table, block_score, filled, means, varies

_CONVINCING = 1.0  # standard errors by which an option must lower the validation error
_LEAST_GAIN = 0.002  # and the share of the squared error that it must save


@dataclass(frozen=True)
class Trial:
    """One option, against the model chosen before it."""

    option: str
    error_without: float
    error_with: float
    used: bool
    forced: bool


def squared_errors(predicted: Grid, table: Table) -> Column:
    """Summed over the recorded `y` of each round. A prediction that failed is infinitely wrong."""
    return np.where(np.isfinite(table.y), filled((predicted - table.y) ** 2, np.inf), 0).sum(1)


def pooled(errors: Column, table: Table) -> float:
    return float(np.sqrt(errors.sum() / np.isfinite(table.y).sum()))


def is_convincing(errors: Column, rival: Column, bar: float = _CONVINCING) -> bool:
    helps = rival.sum() < (1 - _LEAST_GAIN) * errors.sum()
    return bool(helps and (np.isinf(errors).any() or block_score(errors - rival) > bar))


def network_errors(network: Network, table: Table) -> Column:
    return squared_errors(network.predict(table, from_parents=bool(table.derived.all())), table)


def choose_recipe(
    fitter: Fitter,
    early: Table,
    validation: Table,
    plain: Recipe,
    *,
    instruments: bool | None,
    gains: bool | None,
    hour: bool | None,
    lags: int | None,
    progress: Callable[[str], None],
) -> tuple[Recipe, list[Trial]]:
    """Try each option in turn. One that is `None` is kept if it convincingly lowers the validation error."""
    best = fitter(early, plain)
    errors, trials = network_errors(best, validation), []

    def attempt(
        option: str, wanted: bool | None, recipe: Recipe, *, warm: bool = True, bar: float = _CONVINCING
    ) -> None:
        nonlocal best, errors
        if wanted is False:
            return
        progress(f"Validating: {option}")
        rival = fitter(early, recipe, start=best if warm else None)
        rival_errors = network_errors(rival, validation)
        used = bool(wanted) or is_convincing(errors, rival_errors, bar)
        trials.append(Trial(option, pooled(errors, validation), pooled(rival_errors, validation), used, bool(wanted)))
        if used:
            best, errors = rival, rival_errors

    # Where z explains little of y, instruments give erratic fits, and one of those can win by luck.
    weak = 2 * errors.sum() > np.nansum((validation.y - means(validation.y)) ** 2)
    bar = 3 * _CONVINCING if weak else _CONVINCING
    has_signals = bool(varies(early.z).any())
    attempt("instruments", has_signals and instruments, replace(best.recipe, instruments=True), warm=False, bar=bar)
    attempt("gains", has_signals and gains, replace(best.recipe, gains=True))
    attempt("hour", early.hour is not None and hour, replace(best.recipe, hour=True))
    attempt("lags", None if lags is None else lags > 0, replace(best.recipe, lags=lags or 1))
    return best.recipe, trials


def final_errors(fitter: Fitter, train: Table, final: Table, recipe: Recipe) -> dict[str, Column]:
    """Each model's squared errors by round, on a period that it was neither fitted nor chosen on."""
    static = replace(recipe, hour=False, lags=0)
    recipes = {"linear_sem": Recipe(STRAIGHT, recipe.instruments), "model_static": static, "model": recipe}
    by_recipe = {each: network_errors(fitter(train, each), final) for each in dict.fromkeys(recipes.values())}
    errors = {"no_graph": squared_errors(_least_squares(train, final, own_only=True), final)}
    if not train.derived.all():
        errors["least_squares"] = squared_errors(_least_squares(train, final, own_only=False), final)
    return errors | {name: by_recipe[each] for name, each in recipes.items()}


def placebo_edges(fitter: Fitter, table: Table, recipe: Recipe, repeats: int, rng: np.random.Generator) -> list[int]:
    """The edges found after shuffling each node's rounds apart. Nothing is required, or it would be found."""
    free = Fitter(*(replace(part, required=np.zeros_like(part.required)) for part in (fitter.known, fitter.ordered)))
    plain = Recipe(recipe.family, recipe.instruments)
    return [len(free(table.shuffled(rng), plain).edges) for _ in range(repeats)]


def describe_evidence(errors: dict[str, Column], final: Table, trials: list[Trial], placebo: list[int]) -> Json:
    finite = np.isfinite(errors["model_static"]).all()
    return {
        "predicted_from": "parents" if final.derived.all() else "z",
        "final_rounds": len(final),
        "errors": {name: pooled(squares, final) for name, squares in errors.items()},
        "spread_of_y": float(np.sqrt(np.nanmean((final.y - means(final.y)) ** 2))),
        "gain_score": block_score(errors["no_graph"] - errors["model_static"]) if finite else 0.0,
        "validation": [asdict(trial) for trial in trials],
        "placebo_edges": placebo,
    }


def _least_squares(train: Table, final: Table, *, own_only: bool) -> Grid:
    centre = means(train.z)
    known = filled(train.z - centre, 0.0)
    new = filled(final.z - centre, 0.0)
    predicted = np.zeros_like(final.y)
    for node, y in enumerate(train.y.T):
        seen = np.isfinite(y)
        columns = slice(node, node + 1) if own_only else slice(None)
        if seen.any():
            design = known[seen, columns]
            centred = design - design.mean(0)
            sizes = np.linalg.norm(centred, axis=0)
            sizes[sizes == 0] = 1
            gram = centred.T @ centred / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes))
            weights = np.linalg.solve(gram, y[seen] @ centred / sizes) / sizes
            predicted[:, node] = y[seen].mean() + (new[:, columns] - design.mean(0)) @ weights
    return predicted
