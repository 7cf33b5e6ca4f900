"""The parts of summary.json that every question has. The report shows these same figures."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssem_jax.analysis.fits.protocol import Json, Rounds
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.waiting import has_waits
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.table import Column
from ssem_jax.model import Model
from ssem_jax.report.timelines import Stretch, Timeline

if TYPE_CHECKING:
    from ssem_jax.simulation.loop import Trace

VERSION = 1


class Finding(NamedTuple):
    """What a question adds to the summary, and to the files."""

    facts: Json
    timelines: list[Timeline]
    draws: Callable[[], tuple[Model, ...]]  # the models of some resamples, which only a what-if needs
    traces: Mapping[str, "Trace"] = MappingProxyType({})


def describe_question(study: Study) -> Json:
    log = study.log
    options = study.options
    return {
        "version": VERSION,
        "question": "change" if options.compares else options.question,
        "minimise": options.minimise,
        "target": study.target.node,
        "quantile": study.target.quantile,
        "unit": log.unit,
        "round": "trace" if log.root is not None else "round" if log.visits is None else "trip",
        "choose": study.task.choose,
        "budget": options.budget,
        "seed": options.seed,
    }


def describe_data(study: Study, log: Log, rounds: Rounds) -> Json:
    is_routed = rounds.visits is not None
    left_out = dict(log.left_out)
    if is_routed and log.root is None and (blank := int(np.isfinite(log.y).sum()) - len(log.visits or ())) > 0:
        left_out["stops with no reported time, which is no proof of being on time"] = blank
    return {
        "rounds": len(log.rounds),
        "rounds_fitted": len(rounds.positions),
        "half_life": study.options.half_life,
        "trips_run_both_ways": bool(log.links) and log.order is None and log.root is None,
        "has_routes": log.visits is not None,
        "waits": has_waits(log),
        "left_out": left_out,
        "notes": [note for note in log.notes if not (is_routed and note.startswith("Links that very few"))],
    }


def stretch(log: Log, rounds: Rounds, values: Column) -> Stretch:
    return Stretch(rounds.positions, None if log.time is None else log.time[rounds.positions], values)
