"""The page that a benchmark prints and writes."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax

RESULTS = Path(__file__).parents[1] / "docs" / "results"
UNPUBLISHED = Path(__file__).parents[1] / "out" / "results"  # for a page that the manual does not have


class Page:
    """Markdown, printed as it grows. With `--quick` the benchmark is smaller and the page is not written."""

    def __init__(
        self,
        name: str,
        title: str,
        *,
        arguments: Callable[[argparse.ArgumentParser], object] | None = None,
        hardware: str | None = None,
    ) -> None:
        """`arguments` adds the benchmark's own to the parser. Their values are in `self.arguments`."""
        parser = argparse.ArgumentParser(description=title)
        parser.add_argument("--quick", action="store_true", help="a reduced run that writes nothing")
        if arguments is not None:
            arguments(parser)
        self.arguments = parser.parse_args()
        self.name, self.quick = name, bool(self.arguments.quick)
        self.blocks: list[str] = []
        device = jax.devices()[0]
        hardware = hardware or (f"{os.cpu_count()} CPU cores" if device.platform == "cpu" else device.device_kind)
        self.add(f"# {title}")
        self.add(
            f"`python -m benchmarks.{name}` on {hardware} ({platform.system()} {platform.machine()}), "
            f"Python {platform.python_version()}, JAX {jax.__version__}."
        )

    def add(self, text: str) -> None:
        self.blocks.append(text)
        print(text, end="\n\n", flush=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
        self.add("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def write(self, name: str | None = None) -> None:
        if not self.quick:
            published = RESULTS / f"{name or self.name}.md"
            file = published if published.exists() else UNPUBLISHED / published.name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text("\n\n".join(self.blocks) + "\n")
