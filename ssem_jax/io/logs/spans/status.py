"""Which spans ended in an error, by a column of words or of OpenTelemetry's, gRPC's or HTTP's codes."""

import re

import polars as pl

from ssem_jax.io.logs.cells.column import plain_text, some_of
from ssem_jax.io.logs.layouts.roles import name_key
from ssem_jax.io.logs.log import Findings

_FINE = ["ok", "unset", "success", "successful", "succeeded", "false", "no"]
_ERRORS = ["error", "err", "failed", "failure", "fail", "fault", "timeout", "true", "yes"]
# gRPC's codes from 1 up.
_GRPC_ERRORS = (
    "cancelled unknown invalidargument deadlineexceeded notfound alreadyexists permissiondenied resourceexhausted "
    "failedprecondition aborted outofrange unimplemented internal unavailable dataloss unauthenticated"
)
_OTEL_ERROR = 2


def status_text(values: pl.Series) -> pl.Series:
    """Any column as text, since no status is a reason to refuse a log."""
    if isinstance(values.dtype, pl.Struct) and "code" in values.struct.fields:
        values = values.struct.field("code")
    if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary, pl.Duration):
        return pl.repeat(str(values.dtype), len(values), eager=True)
    return values.cast(pl.String)


def failures(status: pl.Series, kind: pl.Series, header: str, findings: Findings) -> pl.Series:
    """`status` is a file's whole column, as its other cells show what a 1 means."""
    cells = status.drop_nulls().unique().sort()
    text = plain_text(cells).str.replace(r"^status_?code[_.]?", "").replace("nan", None)
    rows = pl.DataFrame({"cell": cells, "text": text}).drop_nulls()
    rows = rows.with_columns(
        word=pl.col("text").str.replace_all(r"[\W_]", ""),
        number=pl.col("text").str.extract(r"^(\d{1,3})([.,]0+)?( \pL.*)?$").cast(pl.Int32),
    )
    rows = rows.with_columns(failed=_verdict(rows["number"], name_key(header)))
    if unread := rows.filter(pl.col("failed").is_null())["cell"].to_list():
        findings.note(
            f"In column {header!r}, a status that is not known was read as no error: {some_of(unread, 4)}. "
            "--column status=NAME reads another column."
        )
    failed = status.is_in(rows.filter("failed")["cell"].implode())
    # By OpenTelemetry's conventions, a 4xx is an error of the client's span and not of the server's.
    rejected = status.is_in(rows.filter(pl.col("number").is_between(400, 499))["cell"].implode())
    return (failed | (rejected & (kind == "client"))).fill_null(False)


def _verdict(numbers: pl.Series, header: str) -> pl.Expr:
    """Null for a status that is not known."""
    word = pl.col("word")
    number = pl.col("number")
    is_fine = word.is_in(_FINE) | (number == 0).fill_null(False)
    if re.search(r"(error|failed)(type)?$", header):  # a flag, or the error's own name
        return ~is_fine
    grpc_errors = _GRPC_ERRORS.split()
    is_grpc = "grpc" in header or ("otel" not in header and numbers.is_between(3, len(grpc_errors)).any())
    return (
        pl.when(is_fine)
        .then(False)
        .when(word.is_in(_ERRORS + grpc_errors))
        .then(True)
        .when(number.is_between(100, 599))
        .then(number >= 500)
        .when(number <= (len(grpc_errors) if is_grpc else _OTEL_ERROR))
        .then(is_grpc | (number == _OTEL_ERROR))
    )
