import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import Link, read_links, read_log, read_node_values

NAN = np.nan


def test_one_live_round_keeps_every_node(read):
    log = read("round,node,z,y,selected\n7,n10,,2,0\n7,NA,0,0,no\n7,n2,0.5,1,TRUE\n")
    assert (log.nodes, log.rounds, log.has_selected) == (("n2", "n10", "NA"), ("7",), True)
    assert_array_equal(log.selected, [[True, False, False]])
    assert_array_equal(log.z, [[0.5, NAN, 0]])
    assert (log.left_out, log.notes, log.hour, log.links, log.unit) == ({}, (), None, None, "")


def test_mapped_columns_nodes_and_weights(read):
    text = "Run no,Place,Late,Passengers\n1,a,1,10\n1,b,2,5\n1,c,2,5\n2,a,3,30\n"
    log = read(text, columns={"round": "run no", "node": "Place", "y": "Late"}, nodes=["B", "a"])
    assert (log.nodes, log.z, log.has_selected) == (("b", "a"), None, False)
    assert_array_equal(log.y, [[2, 1], [NAN, 3]])
    assert_array_equal(log.weights, [5, 20])


def test_wide_with_only_y(read):
    log = read("time,s,t,Remarks\n2024-03-01 08:30,1,2,fine\n")
    assert (log.nodes, log.z) == (("s", "t"), None)
    assert_array_equal(log.hour, [8.5])
    assert "Remarks" in log.notes[0]


@pytest.mark.parametrize(
    ("labels", "ids"),
    [
        (["10", "9.0"], ("9.0", "10")),
        (['"1,000"', "999"], ("999", "1,000")),
        (["run10", "run9"], ("run9", "run10")),
        (["9007199254740993", "9007199254740992"], ("9007199254740992", "9007199254740993")),
        (["13/02/2024", "01/02/2024"], ("2024-02-01T00:00:00", "2024-02-13T00:00:00")),
        (["02/13/2024", "02/01/2024"], ("2024-02-01T00:00:00", "2024-02-13T00:00:00")),
        (["2024-10-27T02:00+01:00", "2024-10-27T02:00+02:00"], ("2024-10-27T00:00:00Z", "2024-10-27T01:00:00Z")),
    ],
)
def test_rounds_are_ordered_and_have_stable_ids(read, labels, ids):
    log = read(f"round,node,y\n{labels[0]},a,2\n{labels[1]},a,1\n")
    assert log.rounds == ids
    assert_array_equal(log.y, [[1], [2]])


@pytest.mark.parametrize(
    "time", ["1.3.2024 14:30", "1 Mar 2024 2:30 PM", '"March 1, 2024 14:30"', "202403011430", "45352.6041666667"]
)
def test_time_spellings(read, time):
    assert read(f"time,node,y\n{time},a,1\n").rounds == ("2024-03-01T14:30:00",)


def test_zoned_pandas_index_keeps_its_local_hour():
    log = read_log(pd.DataFrame({"a": [1.0]}, index=pd.DatetimeIndex(["2024-07-01 08:00"], tz="Europe/Berlin")))
    assert (log.rounds, log.hour.tolist()) == (("2024-07-01T06:00:00Z",), [8])


def test_hourly_rounds_average_and_skip_empty_hours(read):
    log = read("date,time,node,y\n2024-03-01,08:10,a,1\n2024-03-01,08:50,a,4\n2024-03-01,11:00,a,7\n", round="1h")
    assert_array_equal(log.y, [[2.5], [7]])
    assert_array_equal(log.hour, [8, 11])
    assert log.left_out == {"rounds in which nothing was recorded": 2}


def test_repeated_rows(read, refusal):
    assert read("round,node,y\n1,a,1\n1,a,1\n").left_out == {"repeated rows": 1}
    message = refusal("round,node,y\n1,a,1\n1,b,1\n1,a,2\n")
    assert "row 4, column 'y'" in message and "row 2, column 'y'" in message


def test_constant_and_multiple_nodes_are_noted(read):
    log = read("round,a,b,c,d\n" + "".join(f"{t},{t},{-2 * t},5,{t * t}\n" for t in range(6)))
    assert len(log.nodes) == 4 and len(log.notes) == 2
    assert log.notes[0] == "y never varies at c."
    assert "b is an exact multiple (-2 times) of y at a" in log.notes[1]


def test_links(write):
    links = read_links(write("From;To;Sign\na;b;\nb;c;-\nc;a;Forbidden\na;b;required\n"))
    assert links == (Link("a", "b"), Link("b", "c", "negative"), Link("c", "a", "forbidden"))
    with pytest.raises(ValueError, match=r"row 3.*another kind"):
        read_links(write("from,to,kind\na,b,+\na,b,forbidden\n"))


def test_node_values(write):
    assert read_node_values(write("node;cost\na;1,5\nb;2\n")) == {"a": 1.5, "b": 2}
    with pytest.raises(ValueError, match=r"row 3.*needs a value"):
        read_node_values(write("node,value\na,1\nb,\n"))
    with pytest.raises(ValueError, match=r"row 3.*not a finite number; correct it$"):
        read_node_values(write("node,value\na,1\nb,NaN\n"))
