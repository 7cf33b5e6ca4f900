"""What an analysis gives, and its files."""

import html
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

from ssem_jax.analysis.fits.protocol import Fit, Json
from ssem_jax.analysis.summary import Finding
from ssem_jax.io.files import csv_text, write_atomically, write_json
from ssem_jax.io.logs.log import remarks
from ssem_jax.io.problem_file.writing import problem_to_dict
from ssem_jax.model import Model
from ssem_jax.names import visible
from ssem_jax.report.analysis import analysis_page
from ssem_jax.simulation.problem import Problem

_EDGE_COLUMNS = ("from", "to", "strength", "slope", "form", "rounds", "direction_score")


@dataclass(frozen=True, eq=False)
class Analysis:
    """An answer with its evidence. In a notebook it shows its report.

    Attributes:
        summary: the content of summary.json.
    """

    summary: Json = field(repr=False)
    _fit: Fit = field(repr=False)
    _finding: Finding = field(repr=False)

    @property
    def chosen(self) -> tuple[str, ...]:
        """The names of the chosen nodes, by falling effect."""
        return tuple(self.summary["chosen"])

    @property
    def problem(self) -> Problem:
        """The fitted model and the question, as in model.json."""
        return self._fit.problem

    @property
    def nodes(self) -> pl.DataFrame:
        """A row for each node, in the order of the ranking."""
        return self._node_table(self.summary["ranking"])

    @property
    def edges(self) -> pl.DataFrame:
        """A row for each edge."""
        return pl.DataFrame([_flat(edge) for edge in self.summary["edges"]], _EDGE_COLUMNS, infer_schema_length=None)

    @cached_property
    def _draws(self) -> tuple[Model, ...]:
        return self._finding.draws()

    def __str__(self) -> str:
        warnings = [f"Warning: {warning['text']}" for warning in self.summary["warnings"]]
        data = self.summary["data"]
        left_out = dict(data["left_out"])
        if skipped := data["rounds"] - data["rounds_fitted"]:
            left_out[f"rounds that the random sample of {data['rounds_fitted']:,} to fit on did not take"] = skipped
        notes = [note for note in data["notes"] if f"Warning: {note}" not in warnings]
        trust = "Trust: {level}. {reason}".format(**self.summary["trust"])
        return "\n".join(map(visible, [*self.summary["verdict"], trust, *warnings, *remarks(left_out, notes)]))

    def _repr_html_(self) -> str:
        """In a frame of its own, so that its styles leave the notebook alone."""
        page = html.escape(self._page().decode())
        style = "width: 100%; height: 46rem; border: 0; resize: vertical"
        return f'<iframe title="Report" sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'

    def save(self, folder: str | Path) -> None:
        """Write report.html, summary.json, model.json and nodes.csv."""
        page = self._page()
        table = self._node_table(list(self.summary["nodes"])).with_columns(
            pl.col(pl.String).map_elements(csv_text, pl.String), pl.col(pl.Boolean).cast(pl.String).str.to_titlecase()
        )
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / "model.json", problem_to_dict(self.problem, self._draws))
        write_json(folder / "summary.json", self.summary)
        # Without the mark, Excel garbles names that are not ASCII.
        write_atomically(folder / "nodes.csv", table.write_csv().encode("utf-8-sig"))
        write_atomically(folder / "report.html", page)

    def _page(self) -> bytes:
        return analysis_page(self.summary, self._finding.timelines, self._fit.curves, self._finding.traces)

    def _node_table(self, names: list[str]) -> pl.DataFrame:
        rows = [{"node": name} | _flat(self.summary["nodes"][name]) for name in names]
        return pl.DataFrame(rows, infer_schema_length=None)


def _flat(entry: Json) -> Json:
    """`effect`, `effect_low` and `effect_high` for an estimate, and one text for a list."""
    row: Json = {}
    for key, value in entry.items():
        parts = value if isinstance(value, dict) else {"value": ", ".join(value) if isinstance(value, list) else value}
        row |= {key if part == "value" else f"{key}_{part}": each for part, each in parts.items()}
    return row
