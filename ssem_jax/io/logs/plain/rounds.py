"""The rounds of a plain log: numbers, times or names."""

import polars as pl

from ssem_jax.io.logs.cells.column import Cells, some_of
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.periods import time_rounds
from ssem_jax.io.logs.cells.times import parse_times, read_times
from ssem_jax.io.logs.cells.zones import on_one_clock, zone_offset
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, Options

_FILLED_DIGITS = 24
_NAME = r"^\pL+[-_]?\d+$"  # such as x8, which is no slip in writing a time


def identify_rounds(
    labels: Cells, options: Options, findings: Findings, *, called_time: bool
) -> tuple[pl.Series, pl.Series, pl.DataFrame]:
    """Each distinct label's round before and after --round groups them, and the rounds' `id` and `hour`."""
    text, seconds = labels.values, options.round_seconds
    numbers = _as_numbers(text)
    dates = DateReader(options.date_order, lambda: [text])
    # Spreadsheet serials and Unix times are times only under a header that says so.
    dated = called_time and parse_times(labels, dates)["day"].null_count() == 0
    if seconds is None and not dated:
        if numbers.count() > len(text) / 2:
            labels.refuse(~text.str.contains(r"\d"), "is not a number, as the other rounds are; correct it")
        if numbers.null_count() == 0 and not _are_dotted_pairs(text):
            return _in_order(text, numbers, findings)
        are_times = ~parse_times(labels, dates)["unread"] & numbers.is_null()
        if are_times.sum() < len(text) / 2 or text.filter(~are_times).str.contains(_NAME).any():
            if are_times.any():  # a time has one id, whatever stands beside it
                timed = Cells(text.filter(are_times), lambda at: labels.place(are_times.arg_true()[at]))
                places, _, rounds = identify_rounds(timed, options, findings, called_time=called_time)
                text = text.clone().scatter(are_times.arg_true(), rounds["id"].gather(places))
            return _in_order(text, pl.select(natural_text(pl.lit(text))).to_series(), findings)
    times = read_times(labels, dates)
    labels.refuse(times["day"].is_null() & times["clock"].is_null(), "is not a round; give each row a time")
    if times["day"].count():
        labels.refuse(times["day"].is_null(), "has no date, as the other rounds do; add it")
    has_clock = times["clock"].count() > 0 and not (numbers.count() and times["clock"].max() == 0)
    offset = pl.col("offset")
    times = times.select(offset, local=pl.col("day").fill_null(0) * DAY + pl.col("clock").fill_null(0))
    if options.timezone:
        zoned = zone_offset(pl.col("local") - offset, options.timezone)
        times = times.select(local=pl.col("local") + (zoned - offset).fill_null(0), offset=zoned)
    times = on_one_clock(times, pl.lit(True), options.timezone, labels.place(0).partition(", row ")[0])
    moments, rounds = time_rounds(times, None, findings)
    grouped = moments
    if seconds is not None:
        grouped, rounds = time_rounds(times, seconds, findings)
    return moments, grouped, rounds if has_clock else rounds.with_columns(hour=None)


def id_in_a_log(text: str) -> str:
    """The id of a round whose cell holds this text."""
    labels = Cells(pl.Series([text]), lambda _: "the round")
    return identify_rounds(labels, Options(), Findings(), called_time=False)[2]["id"].item()


def _as_numbers(text: pl.Series) -> pl.Series:
    digits = text.str.replace(",", ".", literal=True)
    if text.str.contains(r"^(\d+|[1-9]\d{0,2}([., ]\d{3})+)$").all():
        digits = text.str.replace_all(r"\D", "")
    whole = digits.cast(pl.Int128, strict=False)  # long ids lose digits as floats
    return whole if whole.null_count() == 0 else digits.cast(pl.Float64, strict=False)


def _are_dotted_pairs(text: pl.Series) -> bool:
    """Such as 2024.9 and 2024.10: no program writes decimals with a final zero beside shorter ones."""
    second = text.str.extract(r"^\d+\.(\d+)$")
    return not second.null_count() and second.str.len_chars().n_unique() > 1 and second.str.contains(r"[1-9]0$").any()


def _in_order(ids: pl.Series, keys: pl.Series, findings: Findings) -> tuple[pl.Series, pl.Series, pl.DataFrame]:
    """The `keys` only give the order. An id is its text, so 007 is not 7."""
    frame = pl.DataFrame({"id": ids, "key": keys})
    rounds = frame.unique("id").sort("key", "id")
    if len(alike := rounds.filter(pl.col("key").is_duplicated())["id"]):
        findings.note(
            f"Rounds whose ids differ only in how a number is written were kept apart: {some_of(list(alike), 4)}."
        )
    places = ids.replace_strict(rounds["id"], pl.int_range(rounds.height, dtype=pl.UInt32, eager=True))
    return places, places, rounds.select("id", hour=None)


def natural_text(text: pl.Expr) -> pl.Expr:
    """Text that sorts run2 before run10, because every number in it is padded to one length."""
    padded = text.str.replace_all(r"(\d+)", "0" * _FILLED_DIGITS + "${1}")
    return padded.str.replace_all(rf"0*(\d{{{_FILLED_DIGITS}}})", "${1}")
