"""The `itg` command. Commands import the library only when they run, so that help is instant."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from itg_torch import __version__
from itg_torch.cli import terminal
from itg_torch.runtime.errors import InputError, OutputError, RankError, SearchBudgetError, describe

_COMMANDS = (
    "align", "train", "evaluate", "plot", "dictionary", "rank", "symmetrize", "coverage",
    "grammar", "extract", "lm", "build", "translate", "rules", "reorder", "chunker",
)  # fmt: skip


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"itg-torch {__version__}")
        raise typer.Exit


def _itg(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Word alignment and translation with inversion transduction grammars."""


def _app(first: str) -> typer.Typer:
    """If the first argument names a command, the others are not loaded."""
    app = typer.Typer(
        callback=_itg,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in [first] if first in _COMMANDS else _COMMANDS:
        command = getattr(import_module(f"itg_torch.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, no_args_is_help=True)
        else:
            app.command(no_args_is_help=True)(command)
    return app


def _skip_last_collections() -> None:
    """They visit every object for nothing, but without them torch's extensions report leaks."""
    if "torch" not in sys.modules:
        gc.freeze()


def main() -> None:
    """Run a command. Bad input gives one message and exit status 2."""
    terminal.show_messages()
    sys.setswitchinterval(2e-4)  # between two kernels, a thread needs the lock only briefly
    gc.set_threshold(500_000)  # imports and links are many small objects, with few cycles
    atexit.register(_skip_last_collections)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    try:
        _app("".join(sys.argv[1:2]))(prog_name="itg")
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:
            terminal.say("Interrupted.")
        raise
    except (InputError, SearchBudgetError) as error:
        terminal.say(f"error: {describe(error)}")
        sys.exit(2)
    except (RankError, OutputError, MemoryError, OSError) as error:
        terminal.say(f"error: {describe(error)}")
        sys.exit(1)
