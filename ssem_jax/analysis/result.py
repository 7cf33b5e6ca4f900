"""What an analysis gives, and its files."""

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path

from ssem_jax.analysis.summary import Json
from ssem_jax.io.files import csv_text, write_atomically, write_json
from ssem_jax.io.logs.log import remarks
from ssem_jax.io.problem_file.writing import problem_to_dict
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.model import Model
from ssem_jax.report.analysis import analysis_page
from ssem_jax.simulation.loop import Trace
from ssem_jax.simulation.problem import Problem


@dataclass(frozen=True, eq=False)
class Analysis:
    """An answer with its evidence.

    Attributes:
        summary: the content of summary.json.
        problem: the fitted model and the question, as in model.json.
    """

    summary: Json = field(repr=False)
    problem: Problem = field(repr=False)
    _network: Network | None = field(repr=False)
    _traces: dict[str, Trace] = field(repr=False)
    _draws: tuple[Model, ...] = field(default=(), repr=False)

    @property
    def chosen(self) -> tuple[str, ...]:
        """The names of the chosen nodes, by falling effect."""
        return tuple(self.summary["chosen"])

    def __str__(self) -> str:
        warnings = [f"Warning: {warning['text']}" for warning in self.summary["warnings"]]
        data = self.summary["data"]
        left_out, skipped = dict(data["left_out"]), data["rounds"] - data["rounds_fitted"]
        if skipped:
            left_out[f"rounds that the random sample of {data['rounds_fitted']:,} to fit on did not take"] = skipped
        notes = [note for note in data["notes"] if f"Warning: {note}" not in warnings]
        return "\n".join([*self.summary["verdict"], *warnings, *remarks(left_out, notes)])

    def save(self, folder: str | Path) -> None:
        """Write report.html, summary.json, model.json and nodes.csv."""
        page, table = analysis_page(self.summary, self._network, self._traces), _node_table(self.summary["nodes"])
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / "model.json", problem_to_dict(self.problem, self._draws))
        write_json(folder / "summary.json", self.summary)
        write_atomically(folder / "nodes.csv", table)
        write_atomically(folder / "report.html", page)


def _node_table(nodes: Json) -> bytes:
    rows = []
    for name, node in nodes.items():
        row: Json = {"node": csv_text(name)}
        for key, value in node.items():
            parts = value if isinstance(value, dict) else {"value": value}
            row |= {key if part == "value" else f"{key}_{part}": number for part, number in parts.items()}
        rows.append(row)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel garbles names that are not ASCII
