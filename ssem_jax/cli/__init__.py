"""The `ssem` command. Exit status 2 means bad input."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.metadata import version

from cyclopts import App, CycloptsError

from ssem_jax.cli.cache import compile_cache
from ssem_jax.cli.terminal import text_only
from ssem_jax.control.garbage import collecting_rarely
from ssem_jax.errors import InputError
from ssem_jax.names import visible

COMMANDS = {
    "simulate": ("simulate:simulate", "Race agents on a preset or a problem file."),
    "score": ("score:score", "Print the value of every super arm of a problem."),
    "inspect": ("inspect:inspect", "Show how a log is read, before anything is fitted."),
    "analyze": ("analyze:analyze", "Find the nodes of a log that matter most."),
    "example": ("example:example", "Analyse a simulated railway network, to see a report."),
    "whatif": ("whatif:whatif", "Predict what shifting, scaling or setting nodes would do."),
    "init": ("live:init", "Start a live agent."),
    "suggest": ("live_answers:suggest", "Print the nodes to select next."),
    "observe": ("live:observe", "Teach a live agent the rounds of a log."),
    "correct": ("live:correct", "Correct rounds that a live agent has stored."),
    "retract": ("live:retract", "Take rounds of a live agent back."),
    "status": ("live_answers:status", "Say what a live agent has learned, and whether one may stop."),
    "evaluate": ("evaluate:evaluate", "Estimate what another set or agent would have earned."),
    "add": ("live:add", "Add nodes to a live agent."),
    "retire": ("live:retire", "Retire nodes of a live agent."),
}


def main(arguments: Sequence[str] | None = None) -> int:
    # JAX would take three quarters of a GPU's memory at once, however little the command needs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    app = App(
        name="ssem",
        help="Which few nodes of a network matter most, once their knock-on effects are counted?",
        version=lambda: version("ssem-jax"),
    )
    for name, (target, summary) in COMMANDS.items():
        # By name, so that a command imports only what it uses. Each imports JAX once its files have been read.
        app.command(f"ssem_jax.cli.{target}", name=name, help=summary)
    try:
        with compile_cache(), collecting_rarely():
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            is_help = command.__name__ == "help_print"  # it has colours, and no names
            with nullcontext() if is_help else text_only():
                command(*bound.args, **bound.kwargs)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (InputError, CycloptsError) as error:
        return _fail(str(error))
    except UnicodeEncodeError as error:
        return _fail(
            f"{error.object[:60]!a} cannot be written as {error.encoding}; use a terminal that is set to UTF-8"
        )
    except KeyboardInterrupt:
        return 130
    return 0


def run() -> None:
    """The whole process. Its last collection of garbage would take most of a second, and free nothing of use."""
    status = main()
    gc.freeze()
    sys.exit(status)


def _fail(cause: str) -> int:
    print("ssem:", visible(" ".join(cause.split())), file=sys.stderr)
    return 2
