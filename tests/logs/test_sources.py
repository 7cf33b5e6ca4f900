"""Folders, many files, decoding and the limits on a file's size."""

import bz2
import gzip
import lzma

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits, read_links, read_log
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.read import open_layouts
from ssem_jax.io.logs.tables import sources


def test_a_folder_is_its_logs(write, tmp_path):
    (tmp_path / "more").mkdir()
    write("a\n1\n", "day2.csv")
    write(gzip.compress(b"a\n2\n"), "day10.csv.gz")
    write("a\n3\n", "more/day1.csv")
    for name in (".day2.csv", "README.md", "notes.txt", "_SUCCESS"):
        write("a\n9\n", name)
    write("", "empty.csv")
    log = read_log(tmp_path)
    assert log.y.tolist() == [[1], [2], [3]]
    assert "README.md, _SUCCESS, empty.csv, notes.txt" in log.notes[0]


def test_a_folder_with_no_log(write, tmp_path):
    write("Logs go here.", "README")
    with pytest.raises(InputError, match="has no CSV"):
        read_log(tmp_path)


@pytest.mark.parametrize("few", [0, 20])
def test_partitioned_parquet(few, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "FEW_FILES", few)
    folder = tmp_path / "z=5"  # a key above the folder is no column
    for node, y in (("007", 1), ("b", 2)):
        (folder / f"node={node}").mkdir(parents=True)
        pl.DataFrame({"round": [1], "y": [y]}).write_parquet(folder / f"node={node}" / "part-0.parquet")
    log = read_log(folder)
    assert (log.nodes, log.y.tolist(), log.z) == (("007", "b"), [[1, 2]], None)


def test_many_files_are_one_table_and_keep_their_rows(write, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "FEW_FILES", 2)
    write('round,node,y\n1,"a\nb",1\n\n', "1.csv")
    write("round,node,y\r\n2,Köln,2", "2.csv")
    write("round,node,y\n3,a b,3\n", "3.csv")
    write("round,node,y\n4,a b,4\nTotal,,4\n", "4.csv")
    write("y,node,round\n5,a b,5\n", "5.csv")
    assert len(open_layouts(tmp_path, Options(), Findings())) == 3
    assert pd.DataFrame(read_log(tmp_path).y).sum(axis=1).tolist() == [1, 2, 3, 4, 5]
    write("round,node,y\n2,a,2\n2,b,oops\n", "2.csv")
    with pytest.raises(InputError, match=r"2\.csv, row 3, column 'y'"):
        read_log(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_may_come_late(encoding, read):
    text = "round,node,y,remark\n" + f"1,Bonn,1,{'x' * 100_000}\n" * 3 + "1,Köln,2,\n"
    assert read(text.encode(encoding)).nodes == ("Bonn", "Köln")


@pytest.mark.parametrize(
    ("cell", "name"),
    [('5" pipe', '5" pipe'), (' "a, ""b""" ', 'a, "b"'), ('"a" b', "a b"), ('up{job="a"}', 'up{job="a"}')],
)
def test_irregular_quotes(cell, name, read):
    assert read(f'round,node,y\n1,{cell},1\n"2",{cell},"2"').nodes == (name,)


def test_control_characters_do_not_make_a_file_binary(read):
    assert read("round,node,y\n1,\x1b[31mKöln\x1b[0m,1\n" + "\0" * 64).nodes == ("Köln",)


def test_a_quote_that_is_never_closed(refusal):
    assert "never closed" in refusal('round,node,y\n1,"a,1\n2,b,2\n')


@pytest.mark.parametrize(
    ("text", "rounds", "note"),
    [
        ("a,1,2\nb,3,4\n", 2, "There is no header"),
        ("web,0.5,7\ncart,0.25,9\n", 2, "There is no header"),
        ("2024-05-01 12:00,1,2\n2024-05-01 12:01,3,4\n", 2, "There is no header"),
        ("2024-05-01,web,1\n2024-05-01,db,3\n2024-05-02,web,2\n2024-05-02,db,4\n", 2, "There is no header"),
        ("name,1,2\nweb,3,4\ncart,5,9\n", 2, "could be values"),
    ],
)
def test_a_first_row_with_a_word_is_not_lost_silently(text, rounds, note, read):
    log = read(text)
    assert len(log.rounds) == rounds and note in log.notes[0]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("content", [b"round,a\n" + b"1,2\n" * 50, b'{"data": [' + b" " * 200 + b"]}"], ids=range(2))
def test_limit_on_unpacked_bytes(pack, content, refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    assert "unpacks to more" in refusal(pack(content))


def test_limit_on_a_line(read, refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 10)
    assert len(read("round,a\r1,2\r2,3\r3,4\r").rounds) == 3
    assert "a line is longer" in refusal("round,a\n1,2\n2,3" + "," * 10 + "\n")


def test_limits_hold_for_every_container(write, tmp_path, monkeypatch):
    frame = pl.DataFrame({"from": ["a" * 300], "to": "b", "kind": "positive"})
    frame.write_parquet(tmp_path / "links.parquet")
    frame.write_excel(tmp_path / "links.xlsx")
    packed = write(gzip.compress(frame.write_csv().encode()))
    for limit in ("MAX_COLUMNS", "MAX_UNPACKED_BYTES"):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, 2)
            for source in (frame, pd.DataFrame(frame.to_dicts()), packed, *tmp_path.glob("links.*")):
                with pytest.raises(InputError, match="limit"):
                    read_links(source)


def test_cells_that_take_no_room_in_the_file(refusal, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    assert "blank or short lines" in refusal("round,a,b\n1,2,3" + "\n" * 1000)
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet().write("AB100", 1)
    with pytest.raises(InputError, match="100 rows by 28 columns"):
        read_log(tmp_path / "log.xlsx")
