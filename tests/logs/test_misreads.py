"""Logs that are easy to misread without a word. Each file in `cases` stands for a kind, tried here in other layouts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import read_log

CASES = Path(__file__).parent / "cases"
NAN = np.nan
TIMES = "trip,node,planned_arrival,actual_arrival,planned_departure,actual_departure\n"
DELAYS = "trip,node,arrival_delay,departure_delay\n"
GERMAN = "station,train_line_id,arrival_planned_time,arrival_change_time,departure_planned_time,departure_change_time\n"


@pytest.mark.parametrize(
    ("name", "options", "nodes", "y", "z"),
    [
        ("utc-actuals", {"timezone": "Europe/Amsterdam"}, "Alder,Birch,Cedar", [[2, 4, 4]], [[2, 1, 0]]),
        ("loop-route", {}, "Hub,Alder,Birch,Hub (visit 2),Cedar", [[0, 0, 0, 9, 9]], [[0, 0, 0, 9, 0]]),
        ("realtime-seconds", {}, "Alder,Birch,Cedar,Dale", [[2, NAN, NAN, 30]], [[2, NAN, NAN, 0]]),
        ("realtime-polls", {}, "Alder,Birch,Cedar", [[1, 4, 5]], [[1, 2, 0]]),
        ("no-round", {}, "api,db,web", [[30, 12, 41], [36, 15, 44], [28, 11, 40]], None),
        ("dashboard-export", {}, "db,web", [[12, 41], [15, 44]], None),
        ("hhmm", {}, "Alder,Birch,Cedar", [[8, 14, 16]], [[8, 2, 0]]),
        ("db-late-arrival", {}, "Astadt,Bedorf,Cehausen", [[20, NAN, 21]], [[20, NAN, 0]]),
        ("db-unnamed-station", {}, "Astadt,Bedorf (S),Cehausen", [[2, 9, 9]], [[2, 7, 0]]),
        ("db-train-rides", {}, "Astadt,Bedorf,Cehausen", [[3, 7, 6]], [[3, 3, 0]]),
        ("db-train-rides", {"columns": {"trip": "ID"}}, "Astadt,Bedorf,Cehausen", [[3, 7, 6]], [[3, 3, 0]]),
        ("cp1250", {"encoding": "cp1250"}, "Poznań,Łódź Kaliska", [[3, 1], [3, 2]], [[2, 1], [1, 2]]),
    ],
)
def test_cases_as_files_and_as_frames(name, options, nodes, y, z):
    path = CASES / f"{name}.csv"
    frame = pd.read_csv(path, sep=None, engine="python", encoding=options.get("encoding"))
    for log in (read_log(path, **options), read_log(frame, **options), read_log(frame[::-1], **options)):
        assert log.nodes == tuple(nodes.split(","))
        assert_array_equal(np.sort(log.y, axis=0), np.sort(y, axis=0))
        assert_array_equal(log.z, z)
    assert_array_equal(read_log(path, **options).y, y)


@pytest.mark.parametrize(
    ("planned", "actual", "delay"),
    [
        ("2024-06-03 08:00", "1717394520", 2),
        ("2024-06-03T06:00Z", "2024-06-03 08:02", 2),
        ("2024-01-03 08:00", "2024-01-03T07:02Z", 2),
        ("2024-06-03 00:30", "2024-06-02T22:35Z", 5),
        ("2024-06-03 08:00", "06:02Z", 2),
        ("2024-03-31 01:55", "2024-03-31T01:05Z", 10),
        ("2024-10-27 02:55", "2024-10-27T01:05Z", 10),
    ],
)
def test_a_local_time_against_an_absolute_one(read, refusal, planned, actual, delay):
    text = f"{TIMES}1,a,,,{planned},{actual}\n"
    assert read(text, timezone="Europe/Amsterdam").y.tolist() == [[delay]]
    assert "--timezone" in refusal(text)


def test_local_times_in_the_zone_that_the_others_state(read):
    assert read(f"{TIMES}1,a,,,2024-06-03 08:00,2024-06-03T08:02+02:00\n").y.tolist() == [[2]]


def test_rounds_that_mix_local_and_absolute_times(read, refusal):
    text = "time,node,y\n2024-06-03 08:00,a,1\n2024-06-03T06:00Z,b,2\n2024-06-03T06:30Z,a,3\n"
    assert "--timezone" in refusal(text)
    assert_array_equal(read(text, timezone="Europe/Berlin").y, [[1, 2], [3, NAN]])


@pytest.mark.parametrize(
    "text",
    [
        DELAYS + "1,a,,0\n1,b,0,1\n1,a,1,9\n1,c,9,\n",
        TIMES + "1,c,9:00,9:09,,\n1,a,8:30,8:31,8:31,8:40\n1,b,8:10,8:10,8:11,8:12\n1,a,,,8:00,8:00\n" * 2,
    ],
)
def test_a_second_visit_is_a_stop_of_its_own(read, text):
    log = read(text)
    assert log.order == ("a", "b", "a (visit 2)", "c")
    assert log.z.tolist() == [[0, 1, 8, 0]]


def test_repeated_rows_are_no_loop(read):
    rows = "1,a,,0\n1,b,0,1\n1,c,9,\n"
    for again in (rows, "1,a,,0\n", "1,b,0,1\n"):
        assert read(DELAYS + rows + again).y.tolist() == [[0, 1, 9]]
    halves = read("time," + DELAYS + "8:00,1,a,,0\n8:11,1,b,1,\n8:16,1,b,,4\n9:09,1,c,9,\n")
    assert (halves.order, halves.z.tolist()) == (("a", "b", "c"), [[0, 3, 0]])


@pytest.mark.parametrize("code", ["999", "-999", "9999", "-9999", "99999", "999.9", "32767"])
def test_codes_for_unknown(read, code):
    stops = (CASES / "sentinels.csv").read_text().replace("999", code)
    wide = f"round,a,b\n1,1,{code}\n2,2,3\n3,{code},4\n"
    for text, count in ((stops, 4), (wide, 2), (stops.replace("departure_delay", "departure_delay_s"), 4)):
        log = read(text)
        assert np.nanmax(np.abs(log.y)) < 9 and np.isnan(log.y).sum() == count
        assert list(log.left_out.values())[-1] == count


def test_a_value_like_its_neighbours_is_no_code(read):
    text = "round,slow,quick\n1,999,1\n2,1040,-1\n3,870,999\n"
    assert_array_equal(read(text).y, [[1, 999], [-1, 1040], [NAN, 870]])
    assert_array_equal(read(text.replace("870", "?"), missing=[-1, "?"]).y, [[1, 999], [NAN, 1040], [999, NAN]])


@pytest.mark.parametrize(
    ("planned", "actual", "code"),
    [("1717394400", "1717394520", "0"), ("2024-06-03 08:00", "2024-06-03 08:02", "1970-01-01 01:00"), (800, 802, 9999)],
)
def test_times_that_are_codes(read, planned, actual, code):
    log = read(f"{TIMES}1,a,,,{planned},{actual}\n1,b,,,{planned},{code}\n2,b,,,{planned},{planned}\n")
    assert_array_equal(log.y, [[2, NAN], [NAN, 0]])
    assert read("time,a\n0,5\n1717394400,6\n").rounds == ("2024-06-03T06:00:00Z",)
    assert read("time,a\n0,5\n1,6\n").rounds == ("0", "1")


def test_units(read):
    for header, options, cell in [
        ("delay_ms", {}, "90000"),
        ("delay (hours)", {}, "0.025"),
        ("delay", {"unit": "s"}, "90"),
        ("delay_s", {}, "1.5 min"),
        ("delay", {}, "90 s"),
    ]:
        assert read(f"trip,node,{header}\n1,a,{cell}\n", **options).y.item() == pytest.approx(1.5)
    assert read_log(CASES / "realtime-seconds.csv", unit="minutes").y[0, 0] == 120
    plain = read("round,node,y (ms),z_s\n1,a,1500,0.5\n2,a,2 s,1\n")
    assert (plain.unit, plain.y.tolist(), plain.z.tolist()) == ("milliseconds", [[1500], [2000]], [[500], [1000]])
    assert read("round,a\n1,5\n", unit="euros").unit == "euros"


@pytest.mark.parametrize(
    ("column", "fine", "void"),
    [
        ("status", "on time", "Cancelled"),
        ("stop_status", "1", "no data"),
        ("schedule_relationship", "0", "2"),
        ("trip_schedule_relationship", "1", "3"),
        ("departure_status", "p", "c"),
    ],
)
def test_statuses(read, column, fine, void):
    log = read(f"trip,node,delay,{column}\n1,a,5,{fine}\n1,b,0,{void}\n")
    assert_array_equal(log.y, [[5, NAN]])


def test_a_status_in_a_long_log(read):
    text = "round,node,y,status\n1,a,5,ok\n1,b,0,SKIPPED\n"
    assert_array_equal(read(text).y, [[5, NAN]])
    assert_array_equal(read(text, columns={"status": "none"}).y, [[5, 0]])


def test_polls_in_other_layouts(read):
    polls = (CASES / "realtime-polls.csv").read_text()
    plain_names = polls.replace("trip_id", "trip").replace("stop_id", "node").replace("start_date", "other")
    assert read(plain_names, unit="seconds").y.tolist() == [[1, 4, 5]]
    next_day = "".join(row.replace("17173", "17174", 1) for row in plain_names.splitlines(keepends=True)[1:])
    assert read(plain_names + next_day, unit="seconds").y.tolist() == [[1, 4, 5]] * 2
    timed = "fetched_at," + TIMES + "8:20,1,b,8:10,,8:11,8:19\n8:00,1,b,8:10,8:12,8:11,8:13\n8:00,1,a,,,8:00,8:01\n"
    assert read(timed).z.tolist() == [[1, 6]]
    assert read("round,node,y,polled_at\n1,a,7,2024-06-03 09:00\n1,a,5,2024-06-03 08:00\n").y.tolist() == [[7]]


def test_a_trip_that_runs_again_is_no_poll(read):
    rows = "".join(f"2024-06-03 {hour}:00,1,{stop},n{stop},{hour}\n" for hour in (8, 9) for stop in (1, 2))
    assert read("timestamp,trip,sequence,node,delay\n" + rows).y.tolist() == [[8, 8], [9, 9]]


def test_tables_with_no_round(read, refusal, write):
    assert read_log(pd.DataFrame(np.eye(2))).nodes == ("0", "1")
    assert read_log([write("a,b\n5,2\n", "1.csv"), write("b,a\n4,3\n", "2.csv")]).y.tolist() == [[5, 2], [3, 4]]
    for header in ("node,y", "host,latency"):
        assert read(f"{header}\na,1\nb,2\na,3\nb,4\n").y.tolist() == [[1, 2], [3, 4]]
    assert "'a' has 2 and 'b' has 1" in refusal("node,y\na,1\nb,2\na,3\n")
    for first in ("1,2,3", "08:00,08:07,09:00", "1717394400,1717394460,1717394999", "ash,box,elm"):
        rows = "".join(f"{label},{at * at}\n" for at, label in enumerate(first.split(",")))
        assert read("Zeit,a\n" + rows).nodes == ("a",)


@pytest.mark.parametrize(
    "header", ["time,host,cpu", "date,service,latency", "timestamp,service,ms", "Zeit,Name,Wert", "time,node,latency"]
)
@pytest.mark.parametrize("names", [("db", "web"), ("1", "2")])
def test_long_tables_under_other_headers(read, header, names):
    rows = [f"2024-06-0{day},{name},{10 * day + at}\n" for day in (1, 2) for at, name in enumerate(names)]
    log = read(f"{header}\n" + "".join(rows))
    assert (log.nodes, log.y.tolist()) == (names, [[10, 11], [20, 21]])


def test_events_under_other_headers_are_not_merged_into_one_node(read):
    rows = "".join(f"2024-06-01 08:0{at},{'ab'[at % 2]},{at}\n" for at in range(4))
    assert read("time,host,latency\n" + rows, round="1h").y.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("times", "clock"),
    [
        ("2358,2358,0,5", None),
        ("235800,235800,0,500", None),
        ("2358.0,2358.0,0.0,5.0", None),
        ("1438,1438,1440,1445", "minutes"),
        ("86280,86280,86400,86700", "seconds"),
    ],
)
def test_times_as_numbers(read, times, clock):
    log = read(f"{TIMES}1,a,{times}\n", clock=clock)
    assert (log.y.item(), log.hour.item()) == (5, 0)


def test_a_plain_logs_times_as_numbers(read):
    assert read("date,time,a\n2024-06-03,5,1\n2024-06-03,1430,2\n").hour.tolist() == pytest.approx([5 / 60, 14.5])
    assert read("date,time,a\n2024-06-03,5,1\n2024-06-03,14,2\n").hour.tolist() == [5, 14]


def test_stops_that_contradict_themselves(read):
    log = read(TIMES + "1,a,,,8:00,8:20\n1,b,8:30,8:52,8:31,8:31\n1,c,9:00,9:21,,\n")
    assert_array_equal(log.y, [[20, NAN, 21]])
    assert log.left_out == {"stops that are left before they are reached": 1}
    blanks = read(GERMAN + "a,1,,,8:00,8:20\nb,1,8:10,,8:11,\nc,1,8:15,,8:16,8:37\nd,1,9:00,,,\n")
    assert_array_equal([blanks.y, blanks.z], [[[20, NAN, 21, 0]], [[20, NAN, NAN, 0]]])


def test_a_reported_time_outranks_a_blank_in_a_repeated_row(read):
    assert read(GERMAN + "a,1,,,8:00,\na,1,,,8:00,8:20\n").y.tolist() == [[20]]


def test_a_second_name_leads_to_the_usual_one(read):
    assert read("trip,station,eva,delay\n1,Bonn,44,1\n1,Köln,45,1\n2,,44,2\n2,,46,2\n").nodes == ("Bonn", "46", "Köln")
    assert read("round,node_name,node_id,y\n1,db,7,1\n2,,7,2\n").y.tolist() == [[1], [2]]


def test_the_papers_layout_without_its_change_times():
    frame = pd.read_csv(CASES / "db-train-rides.csv").drop(columns=["arrival_change", "departure_change"])
    assert read_log(frame).y.tolist() == [[3, 7, 6]]


@pytest.mark.parametrize("name", ["Genève", "Århus", "Bodø", "Logroño", "Flow m³/h", "Cost £m", "Gießen"])
def test_windows_1252_is_read_and_said(read, name):
    log = read(f"round,node,y\n1,{name},1\n".encode("cp1252"))
    assert log.nodes == (name,) and "--encoding" in log.notes[0]


@pytest.mark.parametrize(("name", "encoding"), [("Wrocław", "cp1250"), ("Łódź", "cp1250"), ("Москва", "cp1251")])
def test_other_code_pages_need_their_name(read, name, encoding):
    content = f"round,{name}\n1,1\n".encode(encoding)
    assert "--encoding" in read(content).notes[0]
    assert read(content, encoding=encoding).nodes == (name,)


@pytest.mark.parametrize("others", [[], ["x8"], ["8", "9"], ["x8", "x9", "2024-06-04"]])
@pytest.mark.parametrize("label", ["007", "2024.10", "1e3"])
def test_an_id_does_not_depend_on_the_other_rows(read, label, others):
    assert label in read("round,node,y\n" + "".join(f"{each},a,1\n" for each in [label, *others])).rounds


def test_ids_and_names_are_text(read):
    log = read("round,node,y\n2024.10,1.0,1\n2024.1,1,2\n2024.1,1.0,3\n")
    assert (log.rounds, log.nodes) == (("2024.1", "2024.10"), ("1", "1.0"))
    assert read("round,a\n2024-06-03,1\nx8,2\n").rounds == (*read("round,a\n2024-06-03,1\n").rounds, "x8")


@pytest.mark.parametrize(
    "text",
    [
        "round,node,y,selcted\n1,a,1,0\n",
        "round,node,y,Wieght\n1,a,1,2\n",
        "round,a_y,a_selcted\n1,1,0\n",
        "roudn,a\n5,1\n9,2\n",
        "trip,node,delay,cancelld\n1,a,0,1\n",
        "trip,node,arival_delay,departure_delay\n1,a,0,1\n",
    ],
)
def test_a_header_that_is_nearly_a_role(refusal, text):
    assert "nearly" in refusal(text)


def test_names_from_numpy_and_pandas(read):
    text = 'round,1,2,"Frankfurt, Main"\n1,5,6,7\n'
    for nodes in (np.array([2, 1]), pd.Index([2, 1]), pd.Series(["2", "1"]), "2,1"):
        assert read(text, nodes=nodes).nodes == ("2", "1")
    for nodes in ('"Frankfurt, Main",1', "Frankfurt, Main, 1", ["Frankfurt, Main", np.int64(1)]):
        assert read(text, nodes=nodes).nodes == ("Frankfurt, Main", "1")
