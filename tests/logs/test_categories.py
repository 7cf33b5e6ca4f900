"""Columns of text, and of True and False."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import read_log
from ssem_jax.io.logs.plain.categories import is_flag, with_categories

NAN = np.nan
NORMAL = "round,miss,region,a\n1,True,west,1\n2,False, North ,2\n3,NA,north,4\n4,true,,3\n5,False,north,7\n"
FAULT = "round,Miss,Region,a\n1,yes,NA,1\n2,yes,NA,2\n3,yes,WEST,4\n"


def test_they_are_kept_but_are_no_nodes(read):
    log = read(NORMAL)
    assert (log.nodes, log.levels) == (("a",), {})
    assert log.labels["miss"].tolist() == ["True", "False", None, "true", "False"]
    assert log.notes == (
        "Columns of text are not nodes: miss, region. "
        "Naming one in --links, --order, --target or --nodes makes it a node.",
    )
    assert [is_flag(column) for column in log.labels.values()] == [True, False]


def test_logs_share_a_coding(read):
    logs = [read(NORMAL), read(FAULT), read("round,a\n1,2\n")]
    normal, fault, without = with_categories(logs, ["a", "MISS", "region", "elsewhere"])
    assert normal.nodes == fault.nodes == without.nodes == ("a", "miss", "region")
    assert normal.levels == fault.levels == {"miss": ("false", "true"), "region": ("north", "west", "NA")}
    assert_array_equal(normal.y.T[1:], [[1, 0, NAN, 1, 0], [1, 0, 0, NAN, 0]])
    assert_array_equal(fault.y.T[1:], [[1, 1, 1], [2, 2, 1]])
    assert_array_equal(without.y, [[2, NAN, NAN]])
    assert normal.notes == fault.notes == ()
    assert logs[0].nodes == ("a",)
    assert normal.at(["region"]).take(np.array([0])).levels == {"region": ("north", "west", "NA")}


def test_nodes_names_them_and_they_can_be_coded_again(read):
    normal = read(NORMAL, nodes=["Region", "a"])
    fault = read(FAULT.replace("Region", "region"), nodes=["region"])
    assert (normal.nodes, fault.nodes) == (("region", "a"), ("region",))
    assert normal.notes[0].startswith("Columns of text are not nodes: miss. ")
    assert fault.y[:, 0].tolist() == [0, 0, 1]
    assert with_categories([normal, fault], ["region"])[1].y[:, 0].tolist() == [2, 2, 1]


def test_they_have_no_z(read):
    log = read("round,a_y,a_z,mode\n1,2,1,on\n2,3,1,off\n", nodes=["a", "mode"])
    assert_array_equal([log.y, log.z], [[[2, 1], [3, 0]], [[1, NAN], [1, NAN]]])


def test_a_period_takes_its_most_common_value(read, write):
    first = write("time,mode,a,b\n09:10,x,1,1\n08:00,x,1,2\n08:10,z,2,3\n", "first.csv")
    second = write("time,a,b,mode\n08:20,3,5,Z\n10:00,4,7,\n", "second.csv")
    assert read_log([first, second], round="1h").labels["mode"].tolist() == ["z", "x", None]


def test_many_texts_are_remarks(read, refusal):
    text = "round,remark,a\n" + "".join(f"{at},text {at},{at**2}\n" for at in range(31))
    assert read(text).labels == {}
    assert read(text).notes == ("Columns with over 30 different texts were read as remarks: remark.",)
    assert "too many for a node" in refusal(text, nodes=["remark"])


@pytest.mark.parametrize("index", [True, False])
def test_a_flag_beside_one_node_is_no_column_of_names(index, read):
    frame = pd.DataFrame({"miss": [True, False, False, True], "a": [1.0, 3.0, 2.0, 7.0]}).rename_axis("round")
    logs = with_categories([read(frame.to_csv(index=index)), read_log(frame)], ["miss"])
    assert [log.at(["a", "miss"]).y.tolist() for log in logs] == [[[1, 1], [3, 0], [2, 0], [7, 1]]] * 2
