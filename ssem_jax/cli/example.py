"""`ssem example`."""

import shlex
from pathlib import Path

from ssem_jax.cli.analyze import Flags, analyze, check_writable
from ssem_jax.errors import InputError
from ssem_jax.io.files import write_atomically


def example(*, out: Path = Path("out")) -> None:
    """Write a simulated log of a small railway network, and analyse it.

    Args:
        out: The folder for example.csv and the report.
    """
    from ssem_jax.example_log import example_log  # --help does not need polars

    check_writable(out)
    path, content = out / "example.csv", example_log().write_csv().encode()
    if path.exists() and path.read_bytes() != content:
        raise InputError(f"{path} holds something else; move it, or give another --out")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    print(shlex.join(["ssem", "analyze", str(path), "--choose", "3", "--out", str(out)]), flush=True)
    analyze(str(path), out=out, flags=Flags(choose=3))
