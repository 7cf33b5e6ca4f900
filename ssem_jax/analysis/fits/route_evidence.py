"""The options of a routed fit, settled on the third quarter of the visits, and its errors on the last."""

from dataclasses import asdict, replace

import numpy as np

from ssem_jax.analysis.fits.graph_evidence import Trial, is_convincing
from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.learn.routed.fit import LinkRegression, Links, Recipe
from ssem_jax.learn.routed.system import Schedule
from ssem_jax.learn.stepwise.table import Column, block_score
from ssem_jax.visits import Amount, Visits


def quarters(visits: Visits, first: int, end: int) -> Visits:
    """Whole rounds."""
    edges = np.append(visits.round, visits.round[-1] + 1)[[len(visits) * first // 4, len(visits) * end // 4]]
    return visits.take(np.arange(*edges))


def choose_recipe(visits: Visits, n_nodes: int, *, gains: bool | None) -> tuple[Recipe, list[Trial]]:
    early, validation = quarters(visits, 0, 2), Schedule(quarters(visits, 2, 3))

    def errors_of(recipe: Recipe) -> Column:
        return _by_round(validation.visits, LinkRegression(early, n_nodes, recipe).fit().predict(validation))

    knots = np.quantile(early.y[early.y > 0], [0.5, 0.9]).tolist() if (early.y > 0).any() else []
    options: list[tuple[str, str, list]] = [
        ("link_slopes", "pooling", [1.0, 30.0, 1000.0]),
        ("gains", "gains", [True] * (gains is not False and bool(np.nan_to_num(visits.z).any()))),
        ("bends", "knots", [(0.0,), (0.0, *knots)]),
    ]
    best, errors, trials = Recipe(), errors_of(Recipe()), []
    for option, field, values in (each for each in options if each[2]):
        rivals = {recipe: errors_of(recipe) for recipe in (replace(best, **{field: value}) for value in values)}
        rival, forced = min(rivals, key=lambda recipe: rivals[recipe].sum()), option == "gains" and bool(gains)
        used, size = forced or is_convincing(errors, rivals[rival]), len(validation.visits)
        trials.append(Trial(option, _pooled(errors, size), _pooled(rivals[rival], size), used, forced))
        if used:
            best, errors = rival, rivals[rival]
    return best, trials


def predictions(train: Visits, final: Visits, n_nodes: int, recipe: Recipe | None) -> dict[str, Amount]:
    """Of `y` at the `final` visits, by the model and by two baselines. Without a `recipe`, nothing is fitted."""
    schedule = Schedule(final)
    own, new = (np.nan_to_num(visits.z) + visits.brought for visits in (train, final))
    counts = np.maximum(np.bincount(train.node, minlength=n_nodes), 1)
    found = {"no_graph": new + (np.bincount(train.node, train.y - own, n_nodes) / counts)[final.node]}
    if recipe is None:
        return found | {"model": Links.exact(final, n_nodes).predict(schedule)}
    # Least squares for one share, and an intercept at each node.
    source = np.flatnonzero(train.to >= 0)
    node, u, gained = train.node[train.to[source]], train.y[source], (train.y - own)[train.to[source]]
    counts = np.maximum(np.bincount(node, minlength=n_nodes), 1)
    mean_u, mean_gained = (np.bincount(node, part, n_nodes) / counts for part in (u, gained))
    share = np.linalg.lstsq((u - mean_u[node])[:, None], gained - mean_gained[node])[0].item()
    drive = new + final.has_input * (mean_gained - share * mean_u)[final.node]
    found["fixed_share"] = schedule.solve(drive, np.full(len(final), share), Links.bends)
    return found | {"model": LinkRegression(train, n_nodes, recipe).fit().predict(schedule)}


def describe_evidence(visits: Visits, n_nodes: int, recipe: Recipe | None, trials: list[Trial]) -> Json:
    final = quarters(visits, 3, 4)
    predicted = predictions(quarters(visits, 0, 3), final, n_nodes, recipe)
    errors = {name: _by_round(final, y) for name, y in (predicted | {"model_static": predicted["model"]}).items()}
    return {
        "predicted_from": "spans" if recipe is None else "routes",
        "final_rounds": len(np.unique(final.round)),
        "errors": {name: _pooled(squares, len(final)) for name, squares in errors.items()},
        "spread_of_y": float(final.y.std()),
        "gain_score": block_score(errors["no_graph"] - errors["model"]),
        "validation": [asdict(trial) for trial in trials],
        "placebo_edges": [],
    }


def _by_round(visits: Visits, predicted: Amount) -> Column:
    return np.bincount(visits.round, (predicted - visits.y) ** 2, 1)


def _pooled(errors: Column, size: int) -> float:
    return float(np.sqrt(errors.sum() / max(size, 1)))
