"""Tables as NumPy saves them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import read_log

VALUES = np.array([[1, -20, 3], [1.5, np.nan, 3.5], [-1.25, 2.5, 300]])


@pytest.mark.parametrize("name", ["no-header.csv", "spaces.dat"])
def test_a_table_with_no_header(name):
    log = read_log(Path(__file__).parent / "cases" / name)
    assert (log.nodes, log.y.tolist()) == (("1", "2", "3"), [[1, 2, 3], [1.5, 2.5, 3.5], [1.2, 2.2, 3.1]])
    assert "There is no header" in log.notes[0]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", ", ";"])
@pytest.mark.parametrize("fmt", ["%.18e", "%10.2f"])
@pytest.mark.parametrize("comments", [None, "# ", ""])
def test_as_savetxt_writes_it(delimiter, fmt, comments, tmp_path):
    names = {} if comments is None else {"header": delimiter.join("abc"), "comments": comments}
    values = np.nan_to_num(VALUES) if comments == "" else VALUES
    np.savetxt(tmp_path / "log.txt", values, fmt, delimiter, **names)
    log = read_log(tmp_path / "log.txt")
    assert log.nodes == tuple("123" if comments is None else "abc")
    assert_array_equal(log.y, values)


@pytest.mark.parametrize(
    ("text", "nodes", "rounds"),
    [
        ("10,11,12\n10.5,11.5,12.5\n9.5,10.5,11.5\n", "10 11 12", 2),
        ("10 30 20\n10.5 31.5 22.5\n9.5 20.5 11.5\n", "10 20 30", 2),
        ("0,1,2\n0,3,2\n4,1,0\n", "0 1 2", 2),
        ("8011160,8010205\n5,3\n0,12\n", "8010205 8011160", 2),
        ("400.5,401.5\n0.1,0.2\n0.3,0.1\n0.2,0.4\n", "400.5 401.5", 3),
        ("5,3,9\n4,1,7\n8,2,12\n", "1 2 3", 3),
        ("0,0\n4.5,1\n8,2\n", "1 2", 3),
        ("1,5;2,5\n1,25;2,75\n", "1 2", 2),
        ("# made by a run of the plant\n1.5 2.5\n\n1.0 2.0\n# the end\n", "1 2", 2),
        ("Plant data\n1.5,2.5\n1.0,2.0\n", "1 2", 2),
        ("n/a,2.5\n1.5,2.0\n1.0,3.0\n", "1 2", 3),
        (",0.5,1.5\n0,0.4,1.6\n1,0.7,1.2\n", "0.5 1.5", 2),
        ("1.5\n2.5\n0.5\n", "1", 3),
        ("Main Street\n1.5\n2.5\n", "Main_Street", 2),
    ],
)
def test_numbers_as_names_or_as_values(text, nodes, rounds, read):
    log = read(text)
    assert ([node.replace(" ", "_") for node in log.nodes], len(log.rounds)) == (nodes.split(), rounds)
