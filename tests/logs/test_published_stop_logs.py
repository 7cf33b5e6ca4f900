"""Stop logs as railways, transit feeds and airlines publish them."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from ssem_jax.io.logs import read_log

NAN = np.nan
CASES = Path(__file__).parent / "cases"
TIMES = "trip,date,stop,planned_arrival,actual_arrival,planned_departure,actual_departure\n"
FEED = "trip_id,stop_sequence,stop_id,arrival_delay,arrival_time,departure_delay,departure_time"
NOON = 1714564800


@pytest.mark.parametrize(
    ("name", "options", "y"),
    [
        ("clocks-back", {"timezone": "America/New_York"}, [[1, 2, 2], [3, 3, 4]]),
        ("db-filled", {}, [[30, NAN, 30]]),
        ("gtfs-frequency-polled", {}, [[1] * 3, [5] * 3, [10] * 3]),
        ("gtfs-cancel-later", {}, [[1] * 3]),
        ("gtfs-no-date", {}, [[1] * 3]),
        ("gtfs-time-two-days", {}, [[1] * 3, [5] * 3]),
        ("flight-legs", {}, [[10, 45, 35, 20]]),
        ("flight-legs", {"columns": {"trip": "TAIL_NUM", "node": "ORIGIN"}}, [[10, 45, 35, 20]]),
        ("flight-legs", {"columns": {"node": "DEST"}}, [[10, 45, 35, 20]]),
    ],
)
def test_cases(name, options, y):
    assert_array_equal(read_log(CASES / f"{name}.csv", **options).y, y)


@pytest.mark.parametrize(
    ("date", "stops", "y"),
    [
        ("2025-11-02", [",,1:40,1:43", "1:58,1:01,1:02,1:06", "1:10,1:14,,"], [3, 4, 4]),
        ("2025-11-02", [",,0:50,1:52", "1:05,1:07,1:06,1:09", "1:20,1:24,,"], [62, 63, 64]),
        ("2026-03-07", [",,25:40,1:43", "26:10,3:14,26:11,3:15", "28:30,5:35,,"], [3, 4, 5]),
    ],
)
def test_a_trip_stays_in_order_while_the_clocks_change(read, date, stops, y):
    rows = "".join(f"1,{date},{node},{times}\n" for node, times in zip("cba", stops, strict=True))
    log = read(TIMES + rows, timezone="America/New_York")
    assert (log.order, log.y.tolist()) == (("c", "b", "a"), [y])


def test_deutsche_bahns_monthly_file_with_a_stop_that_a_diversion_lists_again():
    def at(*minutes):
        return [None if minute is None else datetime(2026, 6, 1, 8, minute) for minute in minutes]

    frame = pl.DataFrame(
        {
            "station_name": ["A", "B", "B", "C"],
            "train_number": "12",
            "delay_in_min": [2, 0, 4, 5],
            "time": at(2, 12, 16, 25),
            "arrival_is_canceled": [False, True, False, False],
            "departure_is_canceled": [False, True, False, False],
            "train_line_ride_id": "-77",
            "train_line_station_num": [1, 2, 100, 3],
            "arrival_planned_time": at(None, 10, 10, 20),
            "arrival_change_time": at(None, 10, 13, 25),
            "departure_planned_time": at(0, 12, 12, None),
            "departure_change_time": at(2, 12, 16, None),
            "id": [f"-77-2606010800-{number}" for number in (1, 2, 100, 3)],
        }
    )
    log = read_log(frame)
    assert (log.nodes, log.y.tolist(), log.z.tolist()) == (("A", "B", "C"), [[2, 4, 5]], [[2, 1, 0]])


def test_a_later_poll_brings_a_cancelled_trip_back(read):
    text = (CASES / "gtfs-cancel-later.csv").read_text().replace("trip_schedule", "schedule").replace("CANCELED", "3")
    assert len(read(text).rounds) == 1
    assert_array_equal(read(text + "T2,20240501,0,3,C,120,120,1714551000\n").y[1], [NAN, NAN, 2])


def test_a_feeds_two_statuses(read):
    header = "trip_id,start_date,schedule_relationship,stop_sequence,stop_id,departure_delay,stop_schedule_relationship"
    log = read(f"{header}\nT,20240501,1,1,A,60,0\nT,20240501,1,2,B,0,1\nU,20240501,3,1,A,0,0\n")
    assert_array_equal(log.y, [[1, NAN]])


def test_events_that_a_feed_leaves_unset(read):
    rows = f"T,1,A,0,0,60,{NOON}\nT,2,B,120,{NOON + 600},,\nT,3,C,180,{NOON + 900},0,0\n"
    log = read(f"{FEED}\n{rows}")
    assert_array_equal([log.y, log.z], [[[1, 2, 3]], [[1, NAN, 0]]])


def test_a_skipped_stop_does_not_split_an_evening_trip(read):
    evening = NOON + 8 * 3600
    rows = f"T,1,A,,,,,1,20240501\nT,2,B,60,{evening},60,{evening},0,20240501\nT,3,C,60,{evening + 600},,,0,20240501\n"
    log = read(f"{FEED},schedule_relationship,start_date\n{rows}")
    assert (log.rounds, log.order) == (("T@2024-05-01",), ("A", "B", "C"))


def test_a_timetables_own_times_make_no_feed(read):
    assert read("trip_id,stop_id,arrival_time,arrival_delay\nT,A,08:00:00,3\n").y.tolist() == [[3]]


def test_a_feed_with_times_alone_needs_the_plan(read, refusal):
    assert "planned_arrival" in refusal(f"trip_id,stop_id,start_date,arrival_time\nT,A,20240501,{NOON}\n")
    paths = "trip_id,stop_id,stop_time_update.arrival.time,stop_time_update.arrival.scheduled_time\n"
    assert read(f"{paths}T,A,{NOON + 90},{NOON}\n").y.tolist() == [[1.5]]


def test_legs_out_of_order_with_a_cancelled_and_a_missing_one(read):
    header = "YEAR,MONTH,DAY,TAIL_NUMBER,ORIGIN_AIRPORT,DESTINATION_AIRPORT,SCHEDULED_DEPARTURE,DEPARTURE_DELAY,"
    legs = [
        "2,N1,A,B,0600,1,2,0",
        "1,N1,D,E,2300,7,8,0",
        "1,N1,B,C,0900,5,6,0",
        "1,N1,B,F,0800,,,1",
        "1,N1,A,B,5,3,4,0",
    ]
    log = read(header + "ARRIVAL_DELAY,CANCELLED\n" + "".join(f"2015,1,{leg}\n" for leg in legs), nodes=list("ABCDE"))
    assert log.rounds == ("N1@2015-01-01", "N1 (part 2)@2015-01-01", "N1@2015-01-02")
    assert_array_equal(log.at("ABCDE").z, [[3, 1, 0, NAN, NAN], [NAN, NAN, NAN, 7, 0], [1, 0, NAN, NAN, NAN]])
    assert log.left_out == {"cancelled legs": 1}


def test_a_whole_date_beside_a_year_and_a_month(read):
    assert read("trip,node,delay,year,month,day\n1,a,2,2024,5,2024-05-01\n").rounds == ("1@2024-05-01",)


def test_a_trains_destination_does_not_make_its_stops_legs(read):
    assert read("trip,origin,destination,station,delay\n1,a,b,a,1\n1,a,b,b,2\n").y.tolist() == [[1, 2]]


@pytest.mark.parametrize("header", ["Zug,Halt,due,left", "train,station,due,left"])
@pytest.mark.parametrize("rows", ["1,a,08:00,08:03\n1,b,08:10,08:14\n", "x,a,800,803\nx,b,810,814\n"])
def test_unknown_headers_lead_to_the_roles_of_a_stop_log(read, refusal, header, rows):
    text = f"{header}\n{rows}"
    hint = refusal(text)
    assert "--column y=" not in hint
    if "--layout stops" in hint:
        hint = refusal(text, layout="stops")
    names = dict(zip(["trip", "node", "planned_departure", "actual_departure"], header.split(","), strict=True))
    columns = {role: names[role] for role in re.findall(r"--column (\w+)=NAME", hint)}
    assert read(text, columns=columns).y.tolist() == [[3, 4]]
