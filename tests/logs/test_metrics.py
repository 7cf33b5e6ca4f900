"""Tables with several header rows, and links as a matrix."""

import numpy as np
import pandas as pd
import pytest

from ssem_jax.io.logs import read_links, read_log
from ssem_jax.io.logs.plain.measures import services_of

COLUMNS = pd.MultiIndex.from_product([["Web", "web"], ["latency", "requests"], ["Average", "p90"]])
FRAME = pd.DataFrame(np.arange(24.0).reshape(3, 8), pd.Index([10, 11, 12], name="step"), COLUMNS)
MERGED = ",Web,,web,\n,latency,requests,latency,requests\n10,0,2,4,6\n11,8,10,12,14\n12,16,18,20,22\n"
FORMS = {
    "as saved": FRAME.to_csv(),
    "metric first": FRAME.swaplevel(0, 1, axis=1).to_csv(sep=";", decimal=","),
    "index without a name": FRAME.rename_axis(None).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_metric_picks_the_columns(form, read):
    log = read(FORMS[form], metric="average,Latency")
    assert (log.nodes, log.rounds, log.y.tolist()) == (("Web", "web"), ("10", "11", "12"), [[0, 4], [8, 12], [16, 20]])


@pytest.mark.parametrize("form", FORMS)
def test_all_metrics_under_several_header_rows(form, read):
    log = read(FORMS[form], metric="all")
    assert log.nodes == read_log(FRAME, metric="all").nodes
    assert log.y[:, log.nodes.index("web/requests_p90")].tolist() == [7, 15, 23]
    assert services_of(log.nodes)["Web/latency_Average"] == ("Web", "latency_Average")


def test_frames_merged_cells_and_a_single_metric(read):
    single = FRAME.xs(("latency", "Average"), axis=1, level=[1, 2], drop_level=False).to_csv()
    logs = [read_log(FRAME, metric=["latency", "Average"]), read(FRAME.to_csv(index=False), metric="latency,Average")]
    for log in (*logs, read(MERGED, metric="latency"), read(single)):
        assert log.y.tolist() == [[0, 4], [8, 12], [16, 20]]


def test_a_metric_that_is_unclear_or_unknown(refusal):
    assert refusal(FORMS["as saved"], metric="latency").endswith("one of: latency,Average; latency,p90")
    assert "no column has the metric cost" in refusal(FORMS["as saved"], metric="cost")
    assert "this table has one" in refusal("round,a,b\n1,2,3\n", metric="latency")


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,0,1,1\nb,0,0,0\nc,0,1,0\n",
        "from;c;b;a\nA;0,5;2;1\nb;;;\nc;;-1;\n",
        ",a,b,c\nc,False,True,False\na,False,True,True\nb,False,False,False\n",
        "a,b,c\n0,1,1\n0,0,0\n0,1,0\n",
    ],
)
def test_links_as_a_matrix(text, write):
    assert {link[:2] for link in read_links(write(text))} == {("a", "b"), ("a", "c"), ("c", "b")}


def test_a_list_of_numbered_nodes_is_no_matrix(write):
    assert [link[:2] for link in read_links(write("from,to\n0,1\n1,2\n"))] == [("0", "1"), ("1", "2")]


def test_a_matrix_that_lacks_a_row(write):
    with pytest.raises(ValueError, match="one row and one column for c"):
        read_links(write(",a,b,c\na,0,1,1\nb,0,0,0\n"))
