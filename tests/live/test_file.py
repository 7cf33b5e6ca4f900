import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from live_rounds import NODES, as_log, assert_same_state, in_turn, outcome, simple_agent

from ssem_jax import InputError
from ssem_jax.io import archive, live_file
from ssem_jax.io.live_file import open_live_file
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent

VERSION_1 = Path(__file__).parents[1] / "stored" / "live-1.ssem"


@pytest.fixture
def simple(tmp_path):
    return simple_agent(tmp_path / "state")


def python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys\nfrom ssem_jax.live import LiveAgent\n{code}", *arguments]
    )


def on_connecting(monkeypatch, prepare):
    def connect(*arguments, connect=sqlite3.connect, **keywords):
        prepare(database := connect(*arguments, **keywords))
        return database

    monkeypatch.setattr(sqlite3, "connect", connect)


def test_a_corrupt_file_is_named_and_left_alone(simple):
    good, value = simple.path.read_bytes(), np.float64(outcome(1, ["b"])["z"]["b"]).tobytes()
    edits = [(b'"choose": 1', b'"choose": 2'), (value, bytes(8)), (b'"dtype"', b'"dtypo"'), (b"CREATE", b"CREA\xffE")]
    for damaged in (b"", b"round,node\n" * 50, good[:-5], good[:4096], *(good.replace(*edit) for edit in edits)):
        simple.path.write_bytes(damaged)
        for call in (lambda: simple.observe(9, **outcome(9, ["a"])), simple.suggest):
            with pytest.raises(InputError, match="state is corrupt"):
                call()
        assert simple.path.read_bytes() == damaged


def test_no_flipped_bit_changes_what_is_read_unnoticed(simple):
    def content():
        with open_live_file(simple.path) as file:
            states = {count: archive.digest("", state) for count, state in file.states().items()}
            return file.header, file.rounds(0, 3).cells.tobytes(), [file.position(id_) for id_ in "012"], states

    good, expected, refused = simple.path.read_bytes(), content(), 0
    for at in np.flatnonzero(np.frombuffer(good, np.uint8)):
        simple.path.write_bytes(good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :])
        try:
            assert content() == expected
        except (InputError, OSError):
            refused += 1
    assert refused > 500


def test_damage_far_back_is_found_in_turn_and_by_status(tmp_path, monkeypatch):
    monkeypatch.setattr(live_file, "_CHECKED_AT_OPENING", 100)
    live = LiveAgent.create(tmp_path / "state", choose=1, agent="cucb:scale=0", log=read_log(as_log(in_turn(301))))
    with closing(sqlite3.connect(live.path)) as database, database:
        database.execute("UPDATE rounds SET id = 'other' WHERE position = 5")
    with pytest.raises(InputError, match="corrupt"):
        live.status()
    with pytest.raises(InputError, match="corrupt"):
        for round in range(301, 305):
            live.observe(round, **outcome(round, ["a"]))


def test_an_observe_does_the_same_work_however_long_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(live_file, "_CHECKED_AT_OPENING", 10)
    agents = [
        LiveAgent.create(tmp_path / str(count), choose=1, agent="cucb:scale=0", log=read_log(as_log(in_turn(count))))
        for count in (600, 600 + 2560)
    ]
    steps = []
    on_connecting(monkeypatch, lambda database: database.set_progress_handler(lambda: steps.append(1), 1))
    counts = []
    for live in agents:
        live.observe("new", **outcome(0, ["a"]))
        counts.append(len(steps) - sum(counts))
    assert counts[0] == counts[1] > 0


def test_a_state_of_another_layout_is_rebuilt_and_a_newer_version_refused(simple):
    with open_live_file(simple.path) as file:
        file.store({}, 3, file.rounds(0, 0), {3: {"other": np.zeros(2)}})
    assert simple.suggest() == ["b"]
    with closing(sqlite3.connect(simple.path)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(InputError, match="version 5"):
        simple.suggest()


def test_a_full_disk_loses_nothing(simple, monkeypatch):
    before, log = simple.path.read_bytes(), read_log(as_log(in_turn(200)))
    with monkeypatch.context() as patch:
        on_connecting(patch, lambda database: database.execute("PRAGMA max_page_count = 1"))
        with pytest.raises(OSError, match="No space left"):
            simple.observe_log(log)
    assert simple.path.read_bytes() == before
    assert simple.observe_log(log) == 197


KILLED_IN_MID_WRITE = """
import os, signal
from ssem_jax.io.journal import Journal
from ssem_jax.io import live_file
live_file._serialised = lambda state: b""
checked = live_file._with_checksum
live_file._with_checksum = lambda row: os.kill(os.getpid(), signal.SIGKILL) if row[0] == 50_000 else checked(row)
with live_file.open_live_file(LiveAgent(sys.argv[1]).path) as file:
    file.store({}, 0, Journal.blank([f"lost{n}" for n in range(60_000)], 3), {})
"""


def test_a_kill_in_mid_write_and_two_writers_lose_nothing(simple):
    size = simple.path.stat().st_size
    assert python(KILLED_IN_MID_WRITE, simple.path).wait(timeout=120) == -signal.SIGKILL
    assert simple.path.stat().st_size > size  # half of the change is in the file
    assert simple.status()["rounds"] == 3
    code = "for n in range(15): LiveAgent(sys.argv[1]).observe(f'{sys.argv[2]}{n}', z={'a': 1}, y={'a': 1})"
    writers = [python(code, simple.path, name) for name in "xy"]
    assert [writer.wait(timeout=120) for writer in writers] == [0, 0]
    assert simple.status()["rounds"] == 33
    assert sorted(path.name for path in simple.path.parent.iterdir()) == ["state", "state.lock"]


def test_a_journal_never_rolls_back_a_file_that_was_put_in_the_old_ones_place(simple, tmp_path):
    earlier = simple.path.read_bytes()
    simple.observe(3, **outcome(3, ["a"]))
    before_kill = simple.path.read_bytes()
    simple.observe(4, **outcome(4, ["a"]))
    later = simple.path.read_bytes()
    simple.path.write_bytes(before_kill)
    assert python(KILLED_IN_MID_WRITE, simple.path).wait(timeout=120) == -signal.SIGKILL
    journal = Path(f"{simple.path}-journal")
    left = journal.read_bytes()
    for content in (earlier, later, VERSION_1.read_bytes(), VERSION_1.with_name("live-3.ssem").read_bytes()):
        simple.path.write_bytes(content)
        journal.write_bytes(left)
        with open_live_file(simple.path):
            pass
        assert (simple.path.read_bytes() == content, journal.exists()) == (True, False)


def test_no_part_of_a_change_passes_for_a_whole_file(simple):
    """A correction keeps the number of rounds, so pages of the old file and of the new one can fit together."""

    def is_whole(content):
        simple.path.write_bytes(content)
        with closing(live_file._connect(simple.path, "immutable=1")) as database:
            return live_file.LiveFile(simple.path, database, in_memory=False)._is_whole()

    old = simple.path.read_bytes()
    simple.correct(read_log(as_log({1: outcome(9, ["b"])})))
    new = simple.path.read_bytes()
    assert is_whole(old) and is_whole(new)
    pages = [slice(at, at + 4096) for at in range(4096, len(old), 4096)]
    mixed = {old[: page.start] + new[page] + old[page.stop :] for page in pages} - {old}
    assert len(mixed) >= 3
    assert not any(map(is_whole, mixed))


def test_a_windows_share_has_an_address_that_sqlite_takes(simple):
    assert live_file._address(PureWindowsPath(r"C:\a b\state")) == "file:///C:/a%20b/state"
    # Two slashes lead a share's path, and Linux takes them for one.
    share = PureWindowsPath(f"/{simple.path}")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(share.as_uri(), uri=True)
    with closing(sqlite3.connect(live_file._address(share), uri=True)) as database:
        assert database.execute("SELECT count(*) FROM rounds").fetchone() == (3,)


def version_1(path, nodes, rounds):
    """With no state, as if another release had laid it out."""
    settings = archive.read_archive(VERSION_1, "live agent", 1)[0]["settings"]
    settings |= {"nodes": nodes, "weights": {}, "agent": "cucb:scale=0"}
    z, y = (np.array([[seen[name].get(n, 0.0) for n in NODES] for seen in rounds.values()]) for name in "zy")
    arrays = {"x": z != 0, "z": z, "y": y, "context": 0 * z}
    archive.write_archive(path, "live agent", 1, {"settings": settings, "rounds": [*map(str, rounds)]}, arrays)
    return LiveAgent(path)


def test_version_1_migrates_at_its_first_change_and_is_healed(tmp_path):
    rounds = in_turn(60)
    rounds[41]["z"]["c"] = 1e9
    old = version_1(tmp_path / "old", NODES, rounds)
    before = old.path.read_bytes()
    assert old.suggest() == ["b"]
    assert old.path.read_bytes() == before
    rounds[60] = outcome(60, ["a"])
    with pytest.warns(UserWarning, match="z of c in round 41"):
        old.observe(60, **rounds[60])
        LiveAgent.create(tmp_path / "new", choose=1, agent="cucb:scale=0", log=read_log(as_log(rounds)))
    assert_same_state(old.path, tmp_path / "new")


def test_what_version_1_stored_as_a_number_is_still_recognised(tmp_path):
    old = version_1(tmp_path / "old", ["1", "b", "c"], {"7": outcome(0, ["a"]), "2024.1": outcome(1, ["b"])})
    log = as_log({"007": outcome(0, ["a"]), "2024.10": outcome(2, ["c"])}).write_csv().replace(",a,", ",1.0,")
    (tmp_path / "log.csv").write_text(log)
    assert [old.observe_log(read_log(tmp_path / "log.csv")) for _ in range(2)] == [1, 0]


def test_version_1_opens_with_a_header_that_safetensors_refuses(tmp_path):
    content = VERSION_1.read_bytes()
    end = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:end])
    header["__metadata__"]["bulk"] = " " * 101_000_000
    text = json.dumps(header).encode()
    (tmp_path / "old").write_bytes(len(text).to_bytes(8, "little") + text + content[end:])
    assert LiveAgent(tmp_path / "old").suggest() == LiveAgent(VERSION_1).suggest()
