"""The stages of an analysis: read, fit, check, answer and explain."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis import inputs, summary, verdict
from ssem_jax.analysis.answer import MANY_NODES, Answer, find_answer, replicates_for, spreads_of
from ssem_jax.analysis.chronic import usual_share
from ssem_jax.analysis.deciding_cells import describe_change, extreme_cells, without
from ssem_jax.analysis.evidence import Trial, choose_recipe, final_errors, placebo_edges
from ssem_jax.analysis.history import History
from ssem_jax.analysis.links import with_known
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import describe_paths
from ssem_jax.analysis.structures import other_structures
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.export import contexts, own_signals, to_model
from ssem_jax.learn.stepwise.forms import family_of
from ssem_jax.learn.stepwise.known import Known, in_loops
from ssem_jax.learn.stepwise.network import Network, Recipe
from ssem_jax.learn.stepwise.ordering import Fitter, direction_scores
from ssem_jax.learn.stepwise.table import filled, means, varies
from ssem_jax.model.shapes import as_shape
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.task import Task
from ssem_jax.simulation.problem import Problem


@dataclass(frozen=True, eq=False)
class Study:
    """A log and the question that is put to it."""

    options: Options
    history: History
    task: Task
    known: Known
    weights: Float[np.ndarray, " nodes"] | None  # as given, where the task holds them in float32

    @property
    def is_large(self) -> bool:
        return self.task.n_nodes > MANY_NODES

    @property
    def n_structures(self) -> int:
        """How often the graph is found again."""
        return 2 * min(replicates_for(self.task.n_nodes, self.options) // 8, 1 if self.is_large else 3)


@dataclass(frozen=True, eq=False)
class Fit:
    fitter: Fitter  # its order is from the rounds before the final period
    trials: list[Trial]
    network: Network
    problem: Problem


def read(log: Log, options: Options) -> Study:
    """Everything that can be refused is refused here, before any fit."""
    log, known = with_known(log, options, has_z=not inputs.derived_nodes(log, options.own_signal).all())
    inputs.check_size(log)
    derived, weights = inputs.derived_nodes(log, options.own_signal), inputs.weights_of(log, options)
    task = inputs.task_of(log, options, weights)
    history = History(log, derived, 1 if options.lags is None else options.lags, options.half_life)
    if options.hour and log.hour is None:
        raise InputError("--hour needs rounds with a time of day, and this log has none; drop it")
    if (options.instruments or options.gains) and not varies(history.everything.z).any():
        raise InputError("--instruments and --gains need a recorded z that varies; drop them")
    if not derived.any() and not filled(history.everything.z, 0.0).any():
        raise InputError("z is zero everywhere, so there is nothing to choose; try --own-signal unexplained")
    return Study(options, history, task, known, weights)


def fit(study: Study) -> Fit:
    """Choose the model on the third quarter of the rounds, then fit it to all of them."""
    options, history, limits = study.options, study.history, study.task.limits
    options.tell("Ordering the nodes")
    fitter = Fitter.of(history.quarters(0, 3), study.known)
    options.tell("Fitting the graph")
    forced = {name: getattr(options, name) for name in ("instruments", "gains", "hour", "lags")}
    early, validation, plain = history.quarters(0, 2), history.quarters(2, 3), Recipe(family_of(options.basis))
    recipe, trials = choose_recipe(fitter, early, validation, plain, progress=options.tell, **forced)
    options.tell("Fitting all rounds")
    latest = fitter if options.half_life is None else Fitter.of(history.everything, study.known)  # the order may drift
    network = latest(history.everything, recipe)
    selectable = filled(own_signals(network), 0.0).any(0)
    problem = Problem(
        to_model(network, removing=study.task.wiring.removing, payoff=study.task.payoff),
        choose=options.choose,
        contexts=contexts(network),
        names=history.log.nodes,
        oracle=False,
        selectable=None if selectable.all() else selectable,
        expert=_expert(study),
        costs=limits.costs,
        budget=limits.budget,
    )
    return Fit(fitter, trials, network, problem)


def check(study: Study, fitted: Fit, rng: np.random.Generator) -> summary.Json:
    """The errors on the last quarter of the rounds, and the edges found in shuffled ones."""
    history, recipe, final = study.history, fitted.network.recipe, study.history.quarters(3, 4)
    study.options.tell("Testing on the final period")
    errors = final_errors(fitted.fitter, history.quarters(0, 3), final, recipe)
    study.options.tell("Running the placebo")
    placebo = placebo_edges(fitted.fitter, history.everything, recipe, 1 if study.is_large else 3, rng)
    return summary.describe_evidence(errors, final, fitted.trials, placebo)


def answer(study: Study, fitted: Fit, rng: np.random.Generator) -> Answer:
    options, problem = study.options, fitted.problem
    replicates = replicates_for(study.task.n_nodes, options)
    structures = other_structures(fitted.network, study.known, study.n_structures, rng, options.tell)
    return find_answer(
        fitted.network,
        problem.model,
        problem.task.limits,
        replicates=replicates,
        structures=structures,
        rng=rng,
        progress=options.tell,
    )


def sensitivity(study: Study, fitted: Fit, found: Answer) -> summary.Json | None:
    """The handful of cells that decide the answer, if there are such, and the answer without them."""
    history, problem = study.history, fitted.problem
    cells = extreme_cells(history)
    if not cells:
        return None
    study.options.tell("Fitting again without the extreme cells")
    network = fitted.fitter(without(history, cells).everything, fitted.network.recipe)
    model = to_model(network, removing=study.task.wiring.removing, payoff=study.task.payoff)
    try:
        other = find_answer(
            network, model, problem.task.limits, replicates=0, rng=np.random.default_rng(0), progress=study.options.tell
        )
    except InputError:  # its loops have no solution, so there is nothing to compare
        return None
    return describe_change(history.log.nodes, cells, found, other)


def explain(
    study: Study,
    fitted: Fit,
    evidence: summary.Json,
    found: Answer,
    deciding: summary.Json | None,
    replayed: summary.Json,
) -> summary.Json:
    """The content of summary.json."""
    options, log, known, network = study.options, study.history.log, study.known, fitted.network
    names, payoff = log.nodes, study.task.payoff
    tested = not (known.settles_direction or network.recipe.instruments)
    edges = summary.describe_edges(
        names, network, direction_scores(network.table, known, network.fits) if tested else {}
    )
    weights = np.ones(len(names)) if study.weights is None else study.weights
    facts = summary.describe_question(log, options, fitted.problem.task.choose)
    facts |= summary.describe_choice(names, found, payoff.sign)
    signals = own_signals(network)
    usual = [usual_share(column) for column in signals.T]
    spreads = spreads_of(network, fitted.problem.model, [names.index(name) for name in facts["chosen"]])
    facts |= {
        "recorded_total": float(weights @ means(log.y)),
        "origins": None,
        "nodes": summary.describe_nodes(names, log.y, signals, network.table.derived, found, weights, usual),
        "paths": describe_paths(names, spreads),
        "edges": edges,
        "lagged_edges": summary.describe_lags(names, network),
        "evidence": evidence,
        "method": describe_method(names, network, known)
        | {"unclear_direction": summary.unclear_share(edges), "structures": study.n_structures},
        "data": summary.describe_data(log, len(network.table), options.half_life, routed=False),
        "deciding_cells": deciding,
        "replay": replayed,
    }
    return facts | verdict.conclusions(facts)


def _expert(study: Study) -> Expert | None:
    """What the analyst knew beforehand, which agents on the saved problem are told too."""
    known = study.known
    forbidden = ~known.allowed & ~np.eye(len(known.allowed), dtype=bool)
    if study.is_large:  # the file would list nearly every pair
        forbidden[:] = False
    if not (forbidden.any() or known.required.any()):
        return None
    return Expert(len(forbidden), required=known.required, forbidden=forbidden, sign=known.sign)


def describe_method(names: tuple[str, ...], network: Network, known: Known) -> summary.Json:
    moves = varies(network.table.y)  # a link at a constant node has nothing to show
    recipe, missing = network.recipe, np.argwhere(known.required & ~network.adjacency & np.outer(moves, moves))
    return {
        "routes": False,
        "basis": [each if isinstance(each, str) else as_shape(each.kind).name for each in recipe.family]
        if isinstance(recipe.family, tuple)
        else None,
        "direction": "given" if known.settles_direction else "instruments" if recipe.instruments else "learned",
        "instruments": recipe.instruments,
        "gains": recipe.gains,
        "hour": recipe.hour,
        "lags": recipe.lags,
        "loops": bool(in_loops(network.adjacency).any()),
        "damped": network.damped,
        "links_left_out": [[names[source], names[target]] for target, source in missing],
    }
