"""Names stay text in the terminal."""

import io
import json
import sys

import pytest

from ssem_jax.cli import main
from ssem_jax.cli.progress import progress
from ssem_jax.cli.terminal import text_only
from ssem_jax.names import quoted, spelled_as_known, visible

CONTROLS = ["\x1b[2J", "\x1b]0;title\x07", "\x9b2J", "\u202e", "\x08", "\r"]
NAME = "a" + "".join(CONTROLS) + "[/bold]\nz"


def test_tables_notes_and_errors(tmp_path, capsys):
    path = tmp_path / "log.csv"
    path.write_text(f'round,"{NAME}",b\n1,5,2\n2,5,3\n', newline="")
    assert main(["inspect", str(path)]) == 0
    assert main(["inspect", str(tmp_path / NAME)]) == 2
    for printed in capsys.readouterr():
        assert "\\u001b[2J" in printed
        assert not any(control in printed for control in [*CONTROLS, "\nz"])


def test_printed_json_keeps_the_true_name(capsys):
    with text_only():
        print(json.dumps([NAME], indent=1, ensure_ascii=False))
    printed = capsys.readouterr().out
    assert printed.isascii()
    assert json.loads(printed) == [NAME]


def test_a_flag_takes_a_name_back_as_it_is_printed():
    assert spelled_as_known([visible(quoted(NAME))], [NAME]) == [NAME]


@pytest.fixture
def terminal(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    return screen


def test_progress_draws_and_its_names_do_not(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal)
    with text_only(), progress(NAME):
        print(NAME, file=sys.stderr)
    assert "\x1b[?25l" in terminal.getvalue()  # the display hides the cursor
    assert not any(control in terminal.getvalue() for control in CONTROLS[:-1])


def test_help_keeps_its_styles(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["inspect", "--help"]) == 0
    assert "\x1b[" in terminal.getvalue()
