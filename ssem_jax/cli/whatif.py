"""`ssem whatif`."""

import csv
import math
import sys
from typing import Annotated

from cyclopts import Parameter

from ssem_jax.errors import InputError
from ssem_jax.io.files import csv_text, read_json
from ssem_jax.names import folded, split_names

Pairs = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)]


def whatif(model: str, *, shift: Pairs = (), scale: Pairs = (), set: Pairs = ()) -> None:
    """Set nodes or change their own signals, and print each node's mean before and after as CSV.

    The columns low and high are a 95% interval for the change.

    Args:
        model: A problem file, such as the model.json of `ssem analyze`.
        shift: NODE=AMOUNT, which is added to the node's own signal. Repeat it for several nodes.
        scale: NODE=FACTOR, which multiplies it, before any shift.
        set: NODE=VALUE, which the node is held at, cut off from its parents and its own signal.
    """
    if not shift and not scale and not set:
        raise InputError("say what changes, with --shift NODE=AMOUNT, --scale NODE=FACTOR or --set NODE=VALUE")
    moves = _numbers("--shift", shift), _numbers("--scale", scale), _numbers("--set", set)
    content = read_json(model, "problem file")
    from ssem_jax.analysis.intervening import changes_of

    changes = changes_of(content, model, *moves)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(changes[0]._fields)
    for name, *numbers in changes:
        writer.writerow([csv_text(name), *("" if math.isnan(value) else f"{value + 0.0:.8g}" for value in numbers)])
    if not (content.get("draws") or content.get("routes")):
        print("Note: the file holds no resamples of a log, so the intervals have no width.", file=sys.stderr)


def _numbers(flag: str, pairs: tuple[str, ...]) -> dict[str, float]:
    found: dict[str, float] = {}
    for pair in pairs:
        typed, _, text = pair.rpartition("=")
        name = ",".join(split_names(typed))
        try:
            value = float(text)
        except ValueError:
            name = ""
        if not name or not math.isfinite(value):
            raise InputError(f"{flag} {pair!r} is not NODE=NUMBER; write, for example, {flag} Mill=0.5")
        if folded(name) in map(folded, found):
            raise InputError(f"{flag} names {name!r} twice; keep one")
        found[name] = value
    return found
