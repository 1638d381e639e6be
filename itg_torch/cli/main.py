"""The `itg` command. Commands import the library only when they run, so that help is instant."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from itg_torch import __version__
from itg_torch.cli import terminal
from itg_torch.runtime.errors import (
    InputError,
    OutputError,
    RankError,
    SearchBudgetError,
    describe,
    is_out_of_device_memory,
)

_GROUPS = {
    "Aligning": ("align", "train", "project", "dictionary", "rank"),
    "Judging and combining links": ("evaluate", "plot", "symmetrize", "coverage", "grammar"),
    "Translating": ("build", "translate", "extract", "lm"),
    "Reordering": ("chunker", "rules", "reorder"),
    "Devices": ("check",),
}
_COMMANDS = [name for names in _GROUPS.values() for name in names]


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, _COMMANDS))
        room = formatter.width - width - 6
        for title, names in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [
                        (name.ljust(width), self.commands[name].get_short_help_str(room))
                        for name in names
                    ]
                )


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
    """Build the app. If the first argument names a command, the others are not loaded."""
    app = typer.Typer(
        cls=_Grouped,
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
    """Skip the garbage collections at exit, unless torch is loaded, whose extensions would then
    report leaks.
    """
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
    except (RuntimeError, MemoryError, OSError) as error:
        is_known = isinstance(error, RankError | OutputError | MemoryError | OSError)
        if not (is_known or is_out_of_device_memory(error)):
            raise
        terminal.say(f"error: {describe(error)}")
        sys.exit(1)
