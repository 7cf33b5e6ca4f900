"""The sizes past which a log is refused."""

from ssem_jax.errors import InputError

MAX_ROWS = 50_000_000
MAX_TEXT_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_LINE_BYTES = 4 * 2**20
MAX_COLUMNS = 25_000
MAX_WORKBOOK_BYTES = 100 * 2**20
MAX_NODES = 5_000
MAX_CELLS = 50_000_000


def check_rows(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source}: more than the limit of {MAX_ROWS:,} rows; read a shorter period")


def check_bytes(source: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{source}: larger than the limit of {limit // 2**20:,} MB; save it as Parquet")


def check_unpacked(source: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20:,} MB; "
            "split it, or save it as plain CSV"
        )


def check_line(source: str, size: int) -> None:
    if size > MAX_LINE_BYTES:
        raise InputError(
            f"{source}: a line is longer than the limit of {MAX_LINE_BYTES // 2**20} MB; "
            "give a table with one row on each line"
        )


def check_columns(source: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{source}: {columns:,} columns, but the limit is {MAX_COLUMNS:,}; keep those that you need")


def check_left_off(source: str, cells: int) -> None:
    """The cells that short lines leave off take no room in the file, but they do in memory."""
    if cells > MAX_CELLS:
        raise InputError(f"{source}: blank or short lines take it past the limit of {MAX_CELLS:,} cells; remove them")


def check_sheet(source: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{source}: a sheet of {rows:,} rows by {columns:,} columns is past the limit of {MAX_CELLS:,} cells; "
            "clear any stray cells, or save it as CSV"
        )


def check_grid(source: str, rounds: int, nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{source}: {nodes:,} nodes, but the limit is {MAX_NODES:,}; keep some with --nodes")
    if rounds * nodes > MAX_CELLS:
        raise InputError(
            f"{source}: {rounds:,} rounds by {nodes:,} nodes is past the limit of {MAX_CELLS:,} cells; "
            "use a longer --round or fewer --nodes"
        )
