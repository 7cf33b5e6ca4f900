"""A log's times, some of its rounds, and a log split in two."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from shops import shop

from ssem_jax.errors import InputError
from ssem_jax.io.logs import read_log
from ssem_jax.io.logs.since import split_at

NOON = 1714564800  # of 2024-05-01, in UTC
TRIPS = "trip,date,node,planned_departure,actual_departure\n" + "".join(
    f"{trip},2024-05-01,{node},{hour}:{minute},{hour}:45\n"
    for trip, hour, nodes in [("z", 11, "AB"), ("y", 12, "AB"), ("x", 13, "A")]
    for node, minute in zip(nodes, (10, 40), strict=False)
)


def table(*times, header="time"):
    return f"{header},a\n" + "".join(f"{time},{at}\n" for at, time in enumerate(times))


def hours(zone=""):
    return table(*(f"2024-05-01T{hour}:00{zone}" for hour in (11, 12, 13)))


AUTUMN = table(*(f"2024-10-27T02:{minute}+0{offset}:00" for offset in (2, 1) for minute in ("00", "30")))
NUMBERED = table(10, 20, 30, header="round")


@pytest.mark.parametrize(
    ("text", "options", "time", "offset"),
    [
        (hours(), {}, NOON - 3600, None),
        (hours("+02:00"), {}, NOON - 3600, 7200),
        (hours(), {"timezone": "Europe/Berlin"}, NOON - 3600, 7200),
        (hours("Z"), {"timezone": "Europe/Berlin"}, NOON + 3600, 7200),
        (hours("+02:00"), {"round": "1d"}, NOON - 12 * 3600, 7200),
        (table(NOON, NOON + 5), {}, NOON, 0),
        (TRIPS, {}, NOON - 3000, None),
        (TRIPS, {"round": "1h", "timezone": "Europe/London"}, NOON - 3600, 3600),
        (TRIPS.replace("2024-05-01,", "").replace("date,", ""), {}, None, None),
        (NUMBERED, {}, None, None),
    ],
    ids=range(10),
)
def test_the_first_rounds_time(text, options, time, offset, read):
    log = read(text, **options)
    assert [None if each is None else each[0] for each in (log.time, log.utc_offset)] == [time, offset]


@pytest.mark.parametrize(
    ("text", "since", "before"),
    [
        (hours(), "2024-05-01T12:00", 1),
        (hours(), " 2024-05-01 12:00:01 ", 2),
        (hours(), "12:30", 2),
        (hours(), "1:00 pm", 2),
        (hours(), datetime(2024, 5, 1, 12), 1),
        (hours(), np.datetime64("2024-05-01T12:00"), 1),
        (hours("+02:00"), "2024-05-01T12:00", 1),
        (hours("+02:00"), "2024-05-01T11:00Z", 2),
        (hours("+02:00"), "11:00Z", 2),
        (hours("Z"), pd.Timestamp("2024-05-01T08:00-04:00"), 1),
        (hours("Z"), NOON, 1),
        (hours("Z"), f"{NOON}000", 1),
        (hours("Z"), NOON * 10**9, 1),
        (table("2024-04-30", "2024-05-01", "2024-05-02"), date(2024, 5, 1), 1),
        (table("2024-04-30", "2024-05-01", "2024-05-02"), 20240502, 2),
        (table("2024-04-30 23:00", "2024-05-01 00:00", "2024-05-01 01:00"), "00:30", 2),
        (table("08:00", "09:00", "10:00"), "8:30", 1),
        (AUTUMN, "2024-10-27T02:30+02:00", 1),
        (AUTUMN, "2024-10-27T02:30+01:00", 3),
        (NUMBERED, 20, 1),
        (NUMBERED, "25", 2),
        (table("run1", "run2", "run10", header="round"), "RUN10", 2),
        (TRIPS, "12:00", 1),
        (TRIPS, "x@2024-05-01", 2),
    ],
    ids=range(24),
)
def test_a_split(text, since, before, read):
    log = read(text)
    assert [part.rounds for part in split_at(log, since)] == [log.rounds[:before], log.rounds[before:]]


@pytest.mark.parametrize(
    ("text", "since", "cause"),
    [
        (hours(), "lunch", "from 2024-05-01T11:00:00 to 2024-05-01T13:00:00, and --since 'lunch' is neither"),
        (hours(), "", "is neither"),
        (hours(), 1230, "is neither"),
        (hours(), "2024-05-01T12:00Z", "with no offset, or give --timezone"),
        (hours(), "01/05/2024 12:00", "the day or the month first"),
        (hours("-03:30"), "2024-05-01", "13:00:00-03:30, and --since '2024-05-01' leaves no round before it"),
        (hours(), "14:00", "give an earlier one"),
        (hours(), "09:00", "give a later one"),
        (table("2024-04-30", "2024-05-01", "2024-05-02"), "12:00", "add the date"),
        (table("08:00", "09:00"), "2024-05-01 08:30", "has a date"),
        (AUTUMN, "2024-10-27T02:15", "comes twice"),
        (NUMBERED, "2024-05-01", "from round 10 to round 30, and --since '2024-05-01' is not a number"),
        (table("one", "two", header="round"), 1, "give a round's id"),
    ],
    ids=range(13),
)
def test_a_split_is_refused(text, since, cause, read):
    with pytest.raises(InputError) as caught:
        split_at(read(text), since)
    assert cause in str(caught.value)


def test_each_part_of_a_log_of_spans_is_as_if_read_alone():
    spans = shop(8, failing={"db": 0.5})
    after = split_at(read_log(spans), datetime.fromtimestamp(1_700_000_005, UTC))[1]
    alone = read_log(spans.filter(pl.col("TraceID") > f"{5:032x}")).at(after.nodes)
    assert after.time.tolist() == [1_700_000_005, 1_700_000_006, 1_700_000_007]
    for name in ("rounds", "y", "z", "traffic"):
        assert_array_equal(getattr(after, name), getattr(alone, name))
    for name in ("round", "to", "after", "failed"):
        assert_array_equal(getattr(after.visits, name), getattr(alone.visits, name))


def test_spans_are_in_utc_unless_a_zone_is_given(read):
    assert len(split_at(read_log(shop(3)), "22:13:21")[0].rounds) == 1
    assert len(split_at(read_log(shop(3), timezone="Europe/Berlin"), "23:13:22")[0].rounds) == 2
    local = "trace_id,span_id,parent_id,service,start,duration_ms\nt,1,,a,2024-05-01 12:00:00,5\n"
    log = read(local, timezone="Europe/Berlin")
    assert (log.time[0], log.utc_offset[0]) == (NOON, 7200)


def test_traffic_follows_the_rounds_that_are_taken(read):
    taken = read(TRIPS).take(np.array([2, 1]))
    assert taken.traffic.tolist() == [2, 1]
    assert taken.hour.tolist() == pytest.approx([13 + 1 / 6, 12 + 1 / 6])
    assert read(NUMBERED).take(np.array([0])).traffic.tolist() == [1]
