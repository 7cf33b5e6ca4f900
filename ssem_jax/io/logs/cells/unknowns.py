"""Codes and statuses that stand for a value that is not known."""

import numpy as np
import polars as pl

from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.log import Findings

_NINES = [
    sign * round(10.0**digits - last, 2) for sign in (1, -1) for digits in range(3, 10) for last in (1, 0.1, 0.01)
]
_INTEGER_LIMITS = [limit for bits in (15, 31) for limit in (-(2.0**bits), 2.0**bits - 1, 2.0 ** (bits + 1) - 1)]
_CODES = _NINES + _INTEGER_LIMITS
_FAR, _NEAR = 10, 0.25  # a code is this many times the usual size, with few values within this share of it
_NO_TIME = r"^(-1|0(\.0+)?|(0000-00-00|0001-01-01|1899-12-30|1900-01-01|1969-12-31|1970-01-01|9999-12-31)\b.*)$"
_REAL_MOMENT = r"^\d{9,13}(\.\d+)?$|(19[89]\d|20\d\d)([-/.]\d|[ ,t]+\d\d?:|$)"
_CANCELLED = ["skipped", "cancelled", "canceled", "deleted", "ausfall"]
_NO_DATA = ["nodata", "unknown", "missing"]
# The numbers are those of GTFS Realtime, and c is Deutsche Bahn's.
_SHORT_STATUSES = {
    "stop": {"1": "skipped", "2": "nodata"},
    "trip": {"3": "canceled", "7": "deleted"},
    "event": {"c": "cancelled"},
    None: {},
}


def could_be_code(numbers: pl.Series) -> pl.Series:
    return numbers.is_in(_CODES).fill_null(False)


def without_codes(values: pl.Series, suspect: pl.Series, nodes: pl.Series, findings: Findings) -> pl.Series:
    """A `suspect` value such as 999 is missing if it stands apart from the other values of its node."""
    if not suspect.any():
        return values
    rows = pl.DataFrame({"value": values, "suspect": suspect.fill_null(False), "node": nodes.to_physical()})
    rows = rows.with_row_index("at").drop_nulls("value")
    others = rows.filter(~pl.col("suspect"))
    by_node = others.filter(pl.col("node").is_in(rows.filter("suspect")["node"].implode())).partition_by(
        "node", as_dict=True
    )
    codes = []
    for (node, code), found in rows.filter("suspect").group_by("node", "value"):
        usual = by_node.get((node,), others)["value"].to_numpy()
        near = np.abs(usual - code) < _NEAR * abs(code)
        if len(usual) and abs(code) > _FAR * np.median(np.abs(usual)) and found.height > near.sum():
            codes += found["at"].to_list()
    findings.count("values such as 999, taken for a code for unknown (--missing none keeps them)", len(codes))
    return values.clone().scatter(sorted(codes), None) if codes else values


def unknown_times(*columns: pl.Series) -> list[pl.Series]:
    """Where each column holds a Unix time of 0 or the like, if real dates stand beside it."""
    distinct = [values.unique() for values in columns]
    texts = [plain_text(values) for values in distinct]
    dated = any(text.str.contains(_REAL_MOMENT).any() for text in texts)
    codes = [
        values.filter(text.str.contains(_NO_TIME).fill_null(False) & dated)
        for values, text in zip(distinct, texts, strict=True)
    ]
    return [values.is_in(found.implode()).fill_null(False) for values, found in zip(columns, codes, strict=True)]


def read_status(cells: Cells, short: str | None = None) -> tuple[pl.Series, pl.Series]:
    """Where the status says cancelled, and where it says that nothing is known. Any other changes nothing."""
    distinct = cells.distinct()
    words = plain_text(distinct.values).str.replace_all(r"\.0$|[\W_]", "").replace(_SHORT_STATUSES[short])
    found = pl.DataFrame({"cancelled": words.is_in(_CANCELLED), "no_data": words.is_in(_NO_DATA)})
    cancelled, no_data = cells.spread(distinct, found).fill_null(False)
    return cancelled, no_data
