"""Numbers and yes-or-no flags, as people write them."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.cells.units import PERCENT, PLAIN, SECONDS, UNITS, Unit
from ssem_jax.io.logs.cells.unknowns import could_be_code
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.table import Table

_TRUE = [
    "1",
    "1.0",
    "1,0",
    "true",
    "t",
    "yes",
    "y",
    "x",
    "wahr",
    "ja",
    "vrai",
    "oui",
    "cancelled",
    "canceled",
]
_FALSE = ["0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "nein", "faux", "non"]
_CELL_UNITS = UNITS | {"%": PERCENT}
_WITH_UNIT = rf"(\d) ?({'|'.join(_CELL_UNITS)})\.?$"
_GAP = rf"^(-?nan ?({'|'.join(_CELL_UNITS)})?|undefined)$"  # as NumPy, C and Grafana write them


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def _bare(values: pl.Series) -> pl.Series:
    """Text with the usual minus sign, and no unit or spaces between thousands."""
    text = plain_text(values).str.replace("^[\u2212\u2013]", "-").str.replace(_WITH_UNIT, "${1}")
    text = text.str.replace(r"^\((.+)\)$", "-${1}").str.replace(r"^(.*\d)-$", "-${1}")
    return text.str.replace_all("[ '\u2019](\\d{3})\\b", "${1}")


class NumberReader:
    """Reads the numbers of one table, whose columns share one decimal mark."""

    def __init__(self, table: Table, columns: Sequence[int], options: Options, findings: Findings) -> None:
        self.table, self.columns, self.given, self.findings = table, columns, options.decimal, findings
        self.finds_codes = options.missing is None
        self.missing = [code for code in options.missing or () if code.casefold() != "none"]

    @cached_property
    def decimal(self) -> str | None:
        """The mark that the first unambiguous cell uses."""
        if self.given:
            return self.given
        for chunk in self.table.chunks(self.columns, Findings()):
            votes = {".": 0, ",": 0}
            for values in (chunk.cells(column).values for column in self.columns):
                if values.dtype == pl.String:
                    text = _bare(values)
                    for mark, other in (".,", ",."):
                        clear = text.str.contains(rf"[{mark}]\d+(e[-+]?\d+)?$")
                        grouped = text.str.contains(f"^{_grouped(mark)}$")
                        twice = text.str.contains(rf"^[-+]?\d+([{other}]\d{{3}}){{2,}}$")
                        votes[mark] += int(((clear & ~grouped) | twice).sum())
            if any(votes.values()):
                return max(votes, key=votes.__getitem__)
        return None

    def with_suspects(self, name: str, cells: Cells, unit: Unit, stated: str | None) -> dict[str, pl.Series]:
        """The values under `name`, and under `name.suspect` those that could be a code, if there are any."""
        values = self.measured(cells, unit, stated)
        suspect = could_be_code((values / unit.factor(stated)).round(4))
        return {name: values} | ({f"{name}.suspect": suspect} if self.finds_codes and suspect.any() else {})

    def measured(self, cells: Cells, unit: Unit, stated: str | None) -> pl.Series:
        """In the log's `unit`, and without the codes that --missing names. A cell's own unit outranks the `stated`."""
        cells, usual = self.without_missing(cells), unit.factor(stated)
        values = cells.values
        if values.dtype == pl.Duration:
            return values.dt.total_microseconds() / 60e6 * unit.factor("minutes")
        numbers = self(cells)
        if values.dtype != pl.String or not values.str.contains(r"\d\s?(\pL+\.?|%)$").any():
            if stated is None and numbers.count():
                unit.meet(PLAIN)
            return numbers if usual == 1 else numbers / (1 / usual)
        words = plain_text(values).str.extract(_WITH_UNIT, 2)
        if unit.given in SECONDS:
            cells.refuse(words == "%", f"is a percentage, and cannot be read in {unit.given}; correct it")
        if stated is None and (words.is_null() & (numbers != 0)).any():
            unit.meet(PLAIN)
        factors = {word: unit.factor(_CELL_UNITS[word]) for word in words.drop_nulls().unique(maintain_order=True)}
        return numbers / (1 / words.replace_strict(factors, default=usual, return_dtype=pl.Float64).fill_null(usual))

    def without_missing(self, cells: Cells) -> Cells:
        if not self.missing or cells.values.dtype.is_temporal():
            return cells
        text, codes = plain_text(cells.values), plain_text(pl.Series(self.missing))
        numbers = [part.str.replace(",", ".").cast(pl.Float64, strict=False) for part in (text, codes)]
        gone = (text.is_in(codes.implode()) | numbers[0].is_in(numbers[1].implode())).fill_null(False)
        self.findings.count("values that --missing names", gone.sum())
        return cells.without(gone)

    def __call__(self, cells: Cells) -> pl.Series:
        values = cells.values
        if values.dtype.is_numeric() or values.dtype == pl.Boolean:
            numbers = values.cast(pl.Float64).fill_nan(None)
        elif values.dtype == pl.String:
            numbers = self._from_text(cells)
        else:
            raise InputError(f"{cells.place(0)}: holds {values.dtype}, not numbers; convert it to numbers")
        if_missing = ", or leave the cell empty if the value is missing" * self.table.has_flags
        cells.refuse(~numbers.is_finite(), f"is not a finite number; correct it{if_missing}")
        return numbers

    def _from_text(self, cells: Cells) -> pl.Series:
        numbers = cells.values.cast(pl.Float64, strict=False)
        flags = self.table.has_flags
        point_is_usual = self.table.separator != ";" and self.given != ","
        if point_is_usual and numbers.null_count() == cells.values.null_count():
            return numbers.fill_nan(None) if flags else numbers
        text = _bare(cells.values)
        if flags:  # only a log has gaps
            text = text.set(text.str.contains(_GAP).fill_null(False), None)
        decimal = self.decimal
        if decimal is None:
            marks = "," if point_is_usual else ".,"
            cells.refuse(
                text.str.contains(f"^{_grouped(marks)}$"),
                "could have a decimal mark or a thousands mark; "
                + ("say which with --decimal . or --decimal ," if flags else "write it with four decimals, or none"),
            )
            decimal = "."
        thousands = "," if decimal == "." else "."
        grouped = text.str.contains(rf"^{_grouped(thousands)}([{decimal}]\d*)?$")
        cells.refuse(
            text.str.contains(rf"^[-+\d.,]*[{thousands}]\d+$") & ~grouped,
            f"does not fit the decimal mark {decimal!r}; correct the cell",
        )
        digits = text.str.replace_all(thousands, "", literal=True).str.replace(",", ".", literal=True)
        numbers = digits.cast(pl.Float64, strict=False)
        cells.refuse(
            numbers.is_null() & text.str.contains(r"^-?[\d.,]+ \pL"),
            "has a unit that is not known; export plain numbers (in Grafana, turn off Formatted data)",
        )
        cells.refuse(
            numbers.is_null() & text.is_not_null(),
            "is not a number; correct it" + ", or name it with --missing if it means that there is no value" * flags,
        )
        return numbers


def read_flags(cells: Cells) -> pl.Series:
    """True, false, or null for an empty cell."""
    if cells.values.dtype == pl.Boolean:
        return cells.values
    if cells.values.dtype.is_float():
        cells = Cells(cells.values.fill_nan(None), cells.place)
    distinct = cells.distinct()
    text = plain_text(distinct.values)
    distinct.refuse(~text.is_in(_TRUE + _FALSE), "is not a yes or a no; write 1 or 0")
    return cells.spread(distinct, text.is_in(_TRUE).to_frame("flag"))["flag"]
