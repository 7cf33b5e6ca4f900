"""The SQLite file that holds a live agent. Nothing here imports JAX."""

import errno
import glob
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import safetensors.numpy

from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays, check_version, damaged, read_archive
from ssem_jax.io.cache import engine_digest
from ssem_jax.io.files import replacing
from ssem_jax.io.journal import CELL, Journal

_WAIT_SECONDS = 600

_KIND, _VERSION, _APPLICATION = "live agent", 4, int.from_bytes(b"ssem")
_CHECKED_AT_OPENING = 1000  # rounds
_CHOICES = (
    "CREATE TABLE IF NOT EXISTS choices (id TEXT PRIMARY KEY, probability BLOB NOT NULL, checksum INTEGER NOT NULL)"
)
_SCHEMA = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {_VERSION};
    CREATE TABLE header (json BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE rounds (
        position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, cells BLOB NOT NULL, checksum INTEGER NOT NULL
    );
    CREATE TABLE states (rounds INTEGER PRIMARY KEY, safetensors BLOB NOT NULL, checksum INTEGER NOT NULL);
"""
_SYSTEM_FAULTS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_BUSY: errno.EBUSY,
}


class LiveFile:
    """One view of the file, which `store` changes in one transaction.

    Attributes:
        header: the `settings`, the number of `rounds`, how many of them were `migrated`, the next `suggestion`, and
            the `seal`: the sum of all rows' checksums, which shows whether a change was written whole.
        in_memory: a new agent, or one of version 1, whose file `store` has yet to make.
    """

    def __init__(self, path: Path, database: sqlite3.Connection, *, in_memory: bool) -> None:
        self.path, self._database, self.in_memory = path, database, in_memory
        self.header: dict[str, Any] = {"rounds": 0, "migrated": 0}

    def __len__(self) -> int:
        return self.header["rounds"]

    def rounds(self, start: int, stop: int) -> Journal:
        """Nodes that were added after a round are blank in it."""
        rows = self._checked("SELECT * FROM rounds WHERE position >= ? AND position < ?", start, stop)
        self._expect([row[0] for row in rows] == list(range(start, stop)))
        blank = Journal.blank(["-"], len(self.header["settings"]["nodes"])).cells
        padding = blank.tobytes()
        cells = bytearray().join(row[2] + padding[len(row[2]) :] for row in rows)
        return Journal(tuple(row[1] for row in rows), np.frombuffer(cells, CELL).reshape(len(rows), blank.size))

    def position(self, round: str) -> int | None:
        found = self._database.execute("SELECT position FROM rounds WHERE id = ?", [round]).fetchone()
        return None if found is None else found[0]

    def ids_between(self, low: str, high: str) -> dict[str, int]:
        """With their positions, in the order of the text."""
        return dict(self._database.execute("SELECT id, position FROM rounds WHERE id >= ? AND id < ?", [low, high]))

    def states(self) -> dict[int, Arrays]:
        """By the number of rounds that each has learned."""
        return {rounds: safetensors.numpy.load(content) for rounds, content in self._checked("SELECT * FROM states")}

    def probabilities(self) -> dict[str, float]:
        """With which each round's set was chosen, by the round's id, where that is known. Version 2 knew none."""
        if not self._database.execute("SELECT 1 FROM sqlite_master WHERE name = 'choices'").fetchone():
            return {}
        return {round: json.loads(text) for round, text in self._checked("SELECT * FROM choices")}

    def check(self, start: int, stop: int) -> None:
        """The rounds between, and the index that finds them by id."""
        self._expect([self.position(round) for round in self.rounds(start, stop).ids] == list(range(start, stop)))

    def store(
        self,
        header: Mapping[str, Any],
        first: int,
        rounds: Journal,
        states: Mapping[int, Arrays | None],
        probabilities: Mapping[str, float | None] | None = None,
    ) -> None:
        """`rounds` take the place of all from `first` on. A state that is `None` stays, and one not listed goes.

        A probability that is `None` goes, and one not listed stays.
        """
        self._write(header, first, rounds, states, probabilities or {})
        if self.in_memory:
            with replacing(self.path) as temporary, closing(sqlite3.connect(temporary)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                self._database.backup(copy)
                _journal(self.path).unlink(missing_ok=True)  # of a file that was here before

    def _write(
        self,
        header: Mapping[str, Any],
        first: int,
        rounds: Journal,
        states: Mapping[int, Arrays | None],
        probabilities: Mapping[str, float | None],
    ) -> None:
        self.header = {**self.header, **header, "rounds": first + len(rounds)}
        rows = zip(range(first, len(self)), rounds.ids, (cells.tobytes() for cells in rounds.cells), strict=True)
        kept = [count for count, state in states.items() if state is None]
        new = [(count, _serialised(state)) for count, state in states.items() if state is not None]
        chances = [(round, json.dumps(p).encode()) for round, p in probabilities.items() if p is not None]
        with self._database as database:
            database.execute("DELETE FROM header")
            database.execute(_CHOICES)
            seal = self.header["seal"] if "seal" in self.header else self._seal()
            untouched = seal - self._checksums(first, probabilities)
            database.execute(f"PRAGMA user_version = {_VERSION}")
            database.executemany("DELETE FROM choices WHERE id = ?", [[round] for round in probabilities])
            database.executemany("INSERT INTO choices VALUES (?, ?, ?)", map(_with_checksum, chances))
            database.execute("DELETE FROM rounds WHERE position >= ?", [first])
            database.execute(f"DELETE FROM states WHERE rounds NOT IN ({', '.join('?' * len(kept))})", kept)
            database.executemany("INSERT INTO rounds VALUES (?, ?, ?, ?)", map(_with_checksum, rows))
            database.executemany("INSERT INTO states VALUES (?, ?, ?)", map(_with_checksum, new))
            self.header["seal"] = untouched + self._checksums(first, probabilities)
            text = json.dumps(self.header, allow_nan=False).encode()
            database.execute("INSERT INTO header VALUES (?, ?)", _with_checksum((text,)))

    def _checksums(self, first: int, chosen: Iterable[str]) -> int:
        """Their sum over the states, the rounds from `first` on, and the probabilities of the `chosen` rounds."""
        rows = [*self._database.execute("SELECT checksum FROM states")]
        rows += self._database.execute("SELECT checksum FROM rounds WHERE position >= ?", [first])
        for round in chosen:
            rows += self._database.execute("SELECT checksum FROM choices WHERE id = ?", [round])
        return sum(checksum for (checksum,) in rows)

    def _seal(self) -> int:
        return self._checksums(0, self.probabilities())

    def _is_whole(self) -> bool:
        """False where a kill left part of a change. Versions up to 3 have only their other checks to show it."""
        try:
            if not _begin(self._database):
                return bool(read_archive(self.path, _KIND, 1))
            self._load()
            self.check(0, len(self))
            seal = self._seal()
            is_sound = self._database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        except (InputError, sqlite3.DatabaseError, UnicodeDecodeError):
            return False
        return is_sound and self.header.get("seal", seal) == seal

    def _load(self) -> None:
        application, found, pages, page_size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        self._expect(application == _APPLICATION and pages * page_size <= self.path.stat().st_size)
        check_version(self.path, _KIND, found, _VERSION)
        headers = self._checked("SELECT * FROM header")
        self._expect(len(headers) == 1)
        self.header = json.loads(headers[0][0])
        self._expect(len(self) in self.states())
        # Another part with each new round, so that all are checked in turn at a cost that does not grow.
        start = len(self) % max(-(-len(self) // _CHECKED_AT_OPENING), 1) * _CHECKED_AT_OPENING
        self.check(start, min(start + _CHECKED_AT_OPENING, len(self)))

    def _load_version_1(self) -> None:
        """One safetensors file, with the rounds' ids in its header."""
        header, arrays = read_archive(self.path, _KIND, 1)
        rounds = Journal.blank(header["rounds"], len(header["settings"]["nodes"]))
        for name in ("x", "z", "y", "context"):
            rounds.cells[name] = arrays.pop(name)
        self._write({"settings": header["settings"], "migrated": len(rounds)}, 0, rounds, {len(rounds): arrays}, {})

    def _checked(self, query: str, *arguments: int) -> list[tuple[Any, ...]]:
        rows = self._database.execute(query, arguments).fetchall()
        self._expect(all(isinstance(row[-2], bytes) and _with_checksum(row[:-1]) == row for row in rows))
        return [row[:-1] for row in rows]

    def _expect(self, sound: bool) -> None:
        if not sound:
            raise damaged(self.path, _KIND)


@contextmanager
def new_live_file(path: Path) -> Iterator[LiveFile]:
    with _explained(path), closing(sqlite3.connect(":memory:")) as database:
        database.executescript(_SCHEMA)
        yield LiveFile(path, database, in_memory=True)


@contextmanager
def open_live_file(path: Path) -> Iterator[LiveFile]:
    """No writer can finish while it is open, so close it before long work."""
    check_exists(path)
    if _journal(path).exists():
        with suppress(PermissionError), locked(path):  # a writer that is still at work removes its journal itself
            _drop_needless_journal(path)
    with _explained(path), closing(_connect(path, "mode=rw")) as database:
        if _begin(database):
            file = LiveFile(path, database, in_memory=False)
            file._load()
            yield file
        else:
            with new_live_file(path) as file:
                file._load_version_1()
                yield file


def is_live_file(path: Path) -> bool:
    """By its name, or by how it starts: as SQLite's does, or as version 1's, with a length and then JSON."""
    if path.suffix == ".ssem" or not path.is_file():
        return path.suffix == ".ssem"
    with path.open("rb") as file:
        start = file.read(16)
    return start == b"SQLite format 3\0" or start[4:9] == b"\0\0\0\0{"


def check_exists(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} does not exist as a file; start it with `ssem init`")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system releases this lock when its holder dies, so a kill leaves nothing to clear by hand."""
    from filelock import FileLock, Timeout  # it is slow to import, and a reader seldom needs it

    target = path.resolve()
    try:
        with FileLock(f"{target}.lock", timeout=_WAIT_SECONDS, is_singleton=True):  # its holder may take it again
            for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}.tmp"):
                leftover.unlink()
            yield
    except Timeout:
        raise InputError(f"another process has held {path} for ten minutes; nothing was stored") from None


def suggestion_entry(nodes: Sequence[str] | None) -> dict[str, Any]:
    return {"suggestion": None if nodes is None else {"nodes": nodes, "engine": engine_digest()}}


def stored_suggestion(path: Path) -> list[str] | None:
    """The file's next suggestion, if this very engine worked it out."""
    with open_live_file(path) as file:
        stored = file.header.get("suggestion")
    return stored["nodes"] if stored and stored["engine"] == engine_digest() else None


def _journal(path: Path) -> Path:
    return Path(f"{path.resolve()}-journal")


def _drop_needless_journal(path: Path) -> None:
    """SQLite would roll back any file of that name, though it be another that was put in the old one's place."""
    if not _journal(path).exists():
        return
    with _explained(path), closing(_connect(path, "immutable=1")) as database:  # which passes over the journal
        if LiveFile(path, database, in_memory=False)._is_whole():
            _journal(path).unlink()


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{_address(path.resolve())}?{mode}", timeout=_WAIT_SECONDS, uri=True)


def _address(path: PurePath) -> str:
    """SQLite takes no host in a URI, so a Windows share's goes into the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"


def _begin(database: sqlite3.Connection) -> bool:
    """False for a file that is not SQLite's. Opening it any other way would drop other threads' locks on it."""
    try:
        database.execute("PRAGMA synchronous = EXTRA")
        database.execute("BEGIN")
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
            return False
        raise
    return True


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:  # SQLite's message quotes the damaged bytes
        if fault := _SYSTEM_FAULTS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise OSError(fault, os.strerror(fault), str(path)) from None
        raise damaged(path, _KIND) from None


def _with_checksum(row: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*row, zlib.crc32(row[-1], zlib.crc32(ascii(row[:-1]).encode())))


def _serialised(arrays: Arrays) -> bytes:
    return safetensors.numpy.save({name: np.array(array, order="C") for name, array in arrays.items()})
