"""Files as people save them give the same result as a clean one."""

import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import limits, read_log
from ssem_jax.io.logs.tables import table, text_files

CLEAN = "round,node,z,y\n1,Bonn,0.5,1.5\n1,Köln,-1,2\n2,Bonn,0.25,\n2,Köln,3,1234.5\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "case and spaces": CLEAN.replace(HEADER, " Round ,NODE, Z,Y (min)\n").replace(",", " , "),
    "quotes after spaces": CLEAN.replace(",Bonn", ', "Bonn"'),
    "title and blank rows": "Delays, by station\n\n" + CLEAN.replace("\n2", "\n\n,,,\n2"),
    "total": CLEAN + "Total,,2.75,1238\n",
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "minus sign and unit": CLEAN.replace("-1", "\u22121 min"),
    "wide": "round,Bonn_z,Bonn_y,Köln_z,Köln_y\n1,0.5,1.5,-1,2\n2,0.25,NA,3,1234.5\n",
    "wide, prefixes": "Report\nround,y.Köln,y.Bonn,z.Köln,z.Bonn\n1,2,1.5,-1,0.5\n2,1234.5,,3,0.25\n",
    "wide, two rows": ",Bonn,,Köln,\nround,z,y,z,y\n1,0.5,1.5,-1,2\n2,0.25,,3,1234.5\n",
}


def assert_is_clean(log):
    assert (log.nodes, log.rounds) == (("Bonn", "Köln"), ("1", "2"))
    assert_array_equal(log.y, [[1.5, 2], [np.nan, 1234.5]])
    assert_array_equal(log.z, [[0.5, -1], [0.25, 3]])
    assert log.left_out["missing values of y"] == 1


@pytest.mark.parametrize("form", SAVED)
def test_text_forms(read, form):
    assert_is_clean(read(SAVED[form]))


def test_frames_parquet_and_several_files(write, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CHUNK_ROWS", 3)
    frame = pl.read_csv(CLEAN.encode())
    frame.write_parquet(tmp_path / "log.parquet")
    pandas = pd.read_csv(io.StringIO(CLEAN))
    first, second = write(HEADER + "".join(ROWS[:2]), "a.csv"), write(HEADER + "".join(ROWS[2:]), "b.csv")
    for source in (
        frame.with_columns(pl.col("y").fill_null(np.nan)),
        frame.lazy(),
        pandas,
        pandas.set_index(["round", "node"]),
        pandas.pivot(index="round", columns="node"),
        tmp_path / "log.parquet",
        [second, first],
        [first, frame.tail(2)],
        str(tmp_path / "*.csv"),
    ):
        assert_is_clean(read_log(source))


def test_workbook_with_a_cover_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet("Cover").write("A1", "Delays")
        pl.read_csv(CLEAN.encode()).write_excel(book, "Data", position="B3")
    assert_is_clean(read_log(tmp_path / "log.xlsx"))
    with pytest.raises(ValueError, match="--sheet one of Cover, Data"):
        read_log(tmp_path / "log.xlsx", sheet="Other")


def test_workbook_numbers_are_exact(tmp_path):
    pl.DataFrame({"round": [1, 2], "a": [0.123456789012, 3e-12]}).write_excel(tmp_path / "log.xlsx")
    assert_array_equal(read_log(tmp_path / "log.xlsx").y, [[0.123456789012], [3e-12]])


def test_blocks_share_one_decimal_mark_and_row_count(read, refusal, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_SIZE", 8)
    assert_array_equal(read('round;node;y\n1;"a\nb";1.234\n2;"a\nb";0,5\n').y, [[1234], [0.5]])
    assert "row 7, column 'y'" in refusal(CLEAN + "\n3,Bonn,1,oops\n")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (HEADER + "1,a,1,Inf\n", {}, "log.csv, row 2, column 'y': 'Inf' is not a finite number; correct it, or leave"),
        ("Title\n\n" + HEADER + "\n1,a,inf,1\n", {}, "row 5, column 'z'"),
        ("round;node;y\n1;a;1.234\n", {}, "--decimal"),
        ("round;node;y\n1;a;1,5\n2;a;1,5\n3;a;1.5\n", {}, "row 4"),
        (HEADER + "1,a,1,5,2,5\n", {}, "row 2: more cells"),
        (HEADER + "01/02/2024,a,1,1\n", {}, "--date-order"),
        (HEADER + "2024-02-01,a,1,1\n2024-02-30,a,1,1\n", {}, "row 3, column 'round'"),
        (HEADER + ",a,1,1\n", {}, "every row needs a round"),
        ("round,place,z,y\n1,a,1,1\n", {}, "--column node=NAME"),
        ("round,node,y,Y\n1,a,1,1\n", {}, "two columns"),
        ("round,node,y,selected\n1,a,1,perhaps\n", {}, "write 1 or 0"),
        (CLEAN, {"columns": {"y": "late"}}, "no column 'late'"),
        (CLEAN, {"columns": {"why": "y"}}, "no role 'why'"),
        (CLEAN, {"nodes": ["Mainz"]}, "--nodes names 'Mainz'"),
        (CLEAN, {"round": "often"}, "--round"),
        (CLEAN, {"round": "1h"}, "not a date or a time"),
        (CLEAN, {"timezone": "Mars"}, "--timezone"),
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cannot be read"),
        (b"PAR1 and no more", {}, "cannot be read"),
        (b"PK\x03\x04 and no more", {}, "cannot be read"),
        (bytes(range(256)), {}, "log.csv"),
    ],
)
def test_bad_input_names_the_cause(refusal, content, options, expected):
    assert expected in refusal(content, **options)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_NODES", "MAX_CELLS", "MAX_TEXT_BYTES"])
def test_limits(refusal, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    assert "limit" in refusal(CLEAN)


def test_reading_does_not_import_jax():
    code = "import sys, ssem_jax.io.logs; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
