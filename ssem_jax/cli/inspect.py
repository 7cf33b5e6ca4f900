"""`ssem inspect`."""

from ssem_jax.cli.log_options import LogOptions
from ssem_jax.errors import InputError


def inspect(*logs: str, rows: int = 5, reading: LogOptions = LogOptions()) -> None:  # noqa: B008
    """Show how a log is read: its layout, each column's role, its nodes, its first rounds, and what was left out.

    Args:
        logs: The files or folders of one log.
        rows: How many rounds to show.
    """
    from ssem_jax.io.logs.inspection import describe_layouts, describe_log  # --help does not need polars
    from ssem_jax.io.logs.log import Findings
    from ssem_jax.io.logs.options import Options
    from ssem_jax.io.logs.read import open_layouts, read_layouts

    if rows < 0:
        raise InputError(f"--rows must be 0 or more, not {rows}")
    options, findings = Options(**reading.keywords(), whole_network=True), Findings()
    layouts = open_layouts(list(logs), options, findings)
    # The roles come first, since they explain many a refusal of the cells.
    print(*describe_layouts(layouts, options), sep="\n", flush=True)
    print(*describe_log(read_layouts(layouts, options, findings), rows), sep="\n")
