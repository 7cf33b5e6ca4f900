"""Each flag that a message of the reader names is followed, and gives the right values."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from ssem_jax.cli import main
from ssem_jax.io import logs
from ssem_jax.io.logs import inspection, limits

NAN = np.nan
TIMES = "trip,node,planned_departure,actual_departure\n"
DELAYS = "trip,node,delay\n"
LONG = "round,node,y\n"
HOURLY = "node,planned_departure,actual_departure\n" + "".join(
    f"{node},2024-05-01 08:{at}0,2024-05-01 08:{at}{at}\n" for at, node in enumerate("aba", 1)
)

# The log, the flags that it was first given with, the remedy as the message has it and as it is followed, and y.
REMEDIES = [
    ("t,a,a,b,b\nstat,p50,p90,p50,p90\n1,2,3,4,5\n", "", "--metric one of: p50; p90", "--metric p90", [[3, 5]]),
    ("trace,span,parent,service,start,duration\nt,1,,a,0,2\n", "", "--unit nanoseconds", "--unit seconds", [[2000]]),
    ("round,node,p,q\n1,a,2,3\n", "", "--metric all", "", [[2, 3]]),
    ("round,node,k,y\n1,a,p,2\n1,a,q,3\n", "--metric q", "--column metric=NAME", "--column metric=k", [[3]]),
    ("round,site,y\n1,a,2\n", "", "--column node=NAME", "--column node=site", [[2]]),
    ("round,node,p,q\n1,a,2,3\n", "", "--column y=NAME", "--column y=q", [[3]]),
    ("round,node,y,q\n1,a,,3\n", "", "--column y=NAME", "--column y=q", [[3]]),
    ("lap,node,y\n2,a,5\n1,a,4\n", "", "--column round=NAME", "--column round=lap", [[4], [5]]),
    ("lap,node,y\n2,a,5\n1,a,4\n", "", "--column round=none", None, [[5], [4]]),
    ("a,b,remark\n5,2,ok\n3,4,ok\n", "", "--column round=none", None, [[5, 2], [3, 4]]),
    ("a,b\n1,5\n2,7\n3,6\n", "", "--column round=none", None, [[1, 5], [2, 7], [3, 6]]),
    ("round,x,y,z\n1,2,3,4\n", "", "--layout wide", None, [[2, 3, 4]]),
    ("round,arm,leg,hip\n1,2,3,4\n", "", "--layout wide", None, [[2, 4, 3]]),
    (
        "time,a,b\n" + "".join(f"2024-05-01 08:0{at // 2},{at % 2},{at}\n" for at in range(4)),
        "--round 1h",
        "--layout wide",
        None,
        [[0.5, 1.5]],
    ),
    (
        "time,p,q,v\n" + "".join(f"2024-05-01 08:00,{'ab'[at // 2]},{'uw'[at % 2]},{at}\n" for at in range(4)),
        "--round 1h",
        "--column node=NAME",
        "--column node=p",
        [[0.5, 2.5]],
    ),
    ("round,node,y,selcted\n1,a,2,0\n", "", "--column selected=selcted", None, [[2]]),
    ("round,node,y,selcted\n1,a,2,0\n", "", "--column selected=none", None, [[2]]),
    ("round,node,y,Is Selcted\n1,a,2,0\n", "", "--column 'selected=Is Selcted'", None, [[2]]),
    ("time,node,y\n2024-05-01 08:00,a,1\n2024-05-01 08:00,a,3\n", "", "--round such as 1h", "--round 1h", [[2]]),
    ("node,y,at\na,1,2024-05-01 08:10\na,3,2024-05-01 08:20\n", "--round 1h", "NAME", "--column time=at", [[2]]),
    ("date,node,y\n01/02/2024,a,1\n02/01/2024,a,2\n", "", "--date-order dmy", None, [[2], [1]]),
    ("round;node;y\n1;a;1.234\n", "", "--decimal ,", None, [[1234]]),
    ("round;node;y\n1;a;1.234\n", "", "--decimal .", None, [[1.234]]),
    (LONG + "1,a,2\n2,a,err\n", "", "--missing", "--missing err", [[2], [NAN]]),
    (LONG + "1,a,2\n2,a,999\n", "", "--missing none", None, [[2], [999]]),
    ((LONG + "1,Łódź,2\n").encode("cp1250"), "", "--encoding", "--encoding cp1250", [[2]]),
    ((LONG + "1,Šťáhlavy,2\n").encode("cp1250"), "", "--encoding", "--encoding cp1250", [[2]]),
    (HOURLY, "", "--round such as 1h", "--round 1h", [[2, 2]]),
    ("lap,node,departure_delay\n1,a,2\n1,b,3\n", "", "--column trip=NAME", "--column trip=lap", [[2, 3]]),
    ("trip,lap,node,delay\n1,7,a,2\n2,7,b,3\n3,7,c,4\n", "", "--column trip=NAME", "--column trip=lap", [[2, 3, 4]]),
    (DELAYS + "1,a,2\n1,b,3\n", "--round 1h", "--round trip", None, [[2, 3]]),
    ("trip,node,delay,at\n1,a,2,2024-05-01\n", "--round 1d", "--column date=NAME", "--column date=at", [[2]]),
    (DELAYS + "1,a,600\n1,b,900\n", "", "--unit seconds", None, [[10, 15]]),
    (DELAYS + "1,a,6000\n1,b,9000\n", "", "--unit such as seconds", "--unit seconds", [[100, 150]]),
    (
        "trip,node,planned_departure,actual_departure,p\n1,a,08:00,,08:03\n",
        "",
        "--column",
        "--column actual_departure=p",
        [[3]],
    ),
    (TIMES + "1,a,2024-06-03 08:00,2024-06-03T06:02Z\n", "", "--timezone Europe/Amsterdam", None, [[2]]),
    (
        TIMES + "1,a,2024-03-31 01:55,2024-03-31 03:05\n2,a,2024-03-31 09:00,2024-03-31 09:01\n",
        "",
        "--timezone",
        "--timezone Europe/Berlin",
        [[10], [1]],
    ),
    (TIMES + "1,a,470,485\n", "", "--clock", "--clock minutes", [[15]]),
    (DELAYS + "1,b,7\n" + "".join(f"{trip},a,1\n" for trip in range(1, 12)), "", "--nodes keeps", "--nodes b", [[7]]),
    ("rid,tpl,ptd,dep_at,wtp,pass_at\n1,a,08:00,08:01,,\n1,b,,,08:05,08:08\n", "", "--timing-points", None, [[1, 3]]),
    ("round," + ",".join(f"n{at}" for at in range(5001)) + "\n1" + ",2" * 5001, "", "--nodes", "--nodes n7", [[2]]),
    (LONG + "".join(f"1,n{at},2\n" for at in range(5001)), "", "--nodes", "--nodes n7", [[2]]),
]


@pytest.fixture
def inspect(capsys, monkeypatch):
    """What `ssem inspect` prints, and the log that it read."""
    describe = inspection.describe_log

    def inspect(path, flags=""):
        read = []
        monkeypatch.setattr(inspection, "describe_log", lambda log, rows: describe(read.append(log) or log, rows))
        status = main(["inspect", str(path), *shlex.split(flags)])
        assert status == (0 if read else 2)
        return "".join(capsys.readouterr()), [*read, None][0]

    return inspect


@pytest.mark.parametrize(("text", "flags", "named", "followed", "y"), REMEDIES, ids=[row[2] for row in REMEDIES])
def test_a_remedy_works(text, flags, named, followed, y, write, inspect):
    assert named in inspect(write(text), flags)[0]
    followed = followed or named
    message, log = inspect(write(text), followed if "--round" in followed else f"{flags} {followed}")
    assert log is not None, message
    assert_array_equal(log.y, y)


def test_choosing_a_sheet(tmp_path, inspect):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        for value, name in enumerate(["May", "June"]):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["round", "node", "y"])
            sheet.write_row(1, 0, [1, "a", value])
    assert "(May, June); choose with --sheet" in inspect(tmp_path / "log.xlsx")[0]
    assert inspect(tmp_path / "log.xlsx", "--sheet June")[1].y.tolist() == [[1]]


def test_too_many_cells(write, inspect, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 3)
    path = write("time,a,b\n2024-05-01 08:10,1,2\n2024-05-01 08:20,3,4\n")
    assert "a longer --round or fewer --nodes" in inspect(path)[0]
    assert inspect(path, "--round 1h")[1].y.tolist() == [[2, 3]]
    assert inspect(path, "--nodes b")[1].y.tolist() == [[2], [4]]


def test_no_flag_of_a_message_goes_untried():
    source = "".join(path.read_text() for path in Path(logs.__file__).parent.rglob("*.py"))
    tried = " ".join(followed or named for _, _, named, followed, _ in REMEDIES)
    of_analyze = {"--since", "--links", "--order", "--target"}
    assert set(re.findall(r"--[a-z][a-z-]+", source)) - set(tried.split()) - of_analyze == {"--sheet"}


def test_inspect_shows_how_a_log_is_read(write, inspect):
    rows = ["7;Süd;;90;0;x", "7;Nord;120;180;0;x", "8;Süd;;30;0;x", "8;Nord;;;1;x"]
    path = write("\n".join(["Train;Station;arrival_delay_s;departure_delay_s;cancelled;Driver", *rows]))
    lines = [" ".join(line.split()) for line in inspect(path)[0].splitlines()]
    expected = [
        "Layout: stops: a row for each stop of a trip",
        *["Train trip", "Station node", "arrival_delay_s arrival_delay, in seconds", "Driver not used"],
        *["Unit: minutes", "Nodes (2, in running order): Süd, Nord", "Rounds (2): 7 to 8"],
        *["y Süd Nord", "7 1.5 3", "8 0.5 -", "z Süd Nord", "7 1.5 1"],
        "Left out (1): cancelled stops",
    ]
    assert [line for line in expected if line not in lines] == []
