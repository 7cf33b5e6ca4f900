"""`ssem evaluate`."""

import json as jsonlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ssem_jax.cli.log_options import LogOptions
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError
from ssem_jax.io.live_file import is_live_file
from ssem_jax.io.logs.log import remarks
from ssem_jax.live import LiveAgent
from ssem_jax.names import joined, split_names


def evaluate(
    *source: Path,
    agent: str | None = None,
    json: bool = False,
    reading: LogOptions = LogOptions(),  # noqa: B008
) -> None:
    """Estimate what always choosing the set in --nodes, or playing --agent, would have earned.

    Args:
        source: A live agent's file, or logs of past choices.
        agent: The agent to play, with settings after a colon.
        json: Print JSON.
    """
    if not source:
        raise InputError("name a log of past choices, or a live agent's file: ssem evaluate FILE --nodes a,b")
    if (reading.nodes is None) == (agent is None):
        raise InputError("say what to evaluate, with either --nodes a,b or --agent NAME")
    nodes = None if reading.nodes is None else split_names(reading.nodes)
    lines: list[str] = []
    with progress("Playing the rounds again"):
        if len(source) == 1 and is_live_file(source[0]):
            found = LiveAgent(source[0]).evaluate(nodes, agent=agent)
        else:
            log = replace(reading, nodes=None).read(source)
            from ssem_jax.live.evaluation import of_log  # a refused log goes without JAX

            found = of_log(log, nodes, agent)
            lines = remarks(log.left_out, log.notes)
    if json:
        print(jsonlib.dumps(found, indent=1, ensure_ascii=False))
        return
    for line in (*_sentences(found, is_agent=agent is not None), *lines):
        print(line)


def _sentences(found: dict[str, Any], *, is_agent: bool) -> Iterator[str]:
    for label, names in [
        ("By the model", ("value", "low", "high")),
        ("By the rounds that made the same choice", ("weighted", "weighted_low", "weighted_high")),
    ]:
        if None not in (figures := [found[name] for name in names]):
            yield "{}: {:.4g} per round (90% interval {:.4g} to {:.4g})".format(label, *figures)
    yield f"Rounds that made the same choice: {found['matched_rounds']:.0f}"
    if found["unseen"]:
        yield f"The log cannot tell: it never set {joined(found['unseen'])} in the way that this would."
    elif not found["overlap"]:
        yield (
            "The log cannot tell: some of its rounds could not have made this choice, or its probabilities are wrong "
            f"(the weights average {found['mean_weight']:.2g}, where 1 is due). Only the model is behind the figure."
        )
    elif not found["supported"]:
        why = "the agent learned partly from the model" if is_agent else "few rounds made the same choice"
        yield f"The log cannot tell: the model does not fit it, and {why}."
    elif found["misfit"]:
        yield "Warning: the model does not fit the rounds, so this rests on those that made the same choice."
