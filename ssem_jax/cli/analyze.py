"""`ssem analyze`."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ssem_jax.analysis.options import Options
from ssem_jax.cli.log_options import LogOptions
from ssem_jax.cli.progress import progress
from ssem_jax.errors import InputError

Switch = Annotated[bool, Parameter(negative=())]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True, eq=False)
class Flags(Options):
    """The options that a command line takes in a narrower form than Python does."""

    baseline: Annotated[tuple[str, ...] | None, Parameter(consume_multiple=True, negative=())] = None
    since: str | None = None
    weights: str | None = None
    costs: Path | None = None
    minimise: Annotated[bool, Parameter(alias="--minimize", negative=())] = False
    links: Path | None = None
    reverse_links: Switch = False
    only_links: Switch = False
    order: str | None = None
    ignore_route: Switch = False
    basis: str | None = None
    agents: str | None = None
    progress: Annotated[Callable[[str], None] | None, Parameter(parse=False)] = None


_PLAIN_READING = LogOptions()


def analyze(
    *logs: str, out: Path = Path("out"), flags: Flags | None = None, reading: LogOptions = _PLAIN_READING
) -> None:
    """Fit a graph to a log, choose nodes, and write report.html, summary.json, model.json and nodes.csv.

    Args:
        logs: The files or folders of one log.
        out: The folder to write to.
    """
    flags = flags or Flags()
    check_writable(out)
    baseline = flags.baseline or ()
    if not logs and len(baseline) > 2:
        raise InputError("--baseline took every file that follows it; name the log's files before it")
    if not logs and len(baseline) == 2:
        baseline, logs = baseline[:1], baseline[1:]
    with progress("Reading the log") as tell:
        log = reading.read(logs, whole_network=flags.allows_routes)
        normal = reading.read(baseline, whole_network=flags.allows_routes) if baseline else None
        from ssem_jax.analysis import run

        result = run.analyze(log, **vars(flags) | {"baseline": normal, "progress": tell})
        tell("Writing the report")
        result.save(out)
    print(result)
    print(f"The report is at {out / 'report.html'}")


def check_writable(out: Path) -> None:
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {out}, as {nearest} is not a writable folder; give another --out")
