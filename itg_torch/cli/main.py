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
from itg_torch.cli.chunker import chunker
from itg_torch.runtime.errors import InputError, OutputError, RankError, SearchBudgetError, describe

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in (
    "align", "train", "evaluate", "plot", "dictionary", "rank", "symmetrize", "coverage",
    "grammar", "extract", "lm", "build", "translate", "rules", "reorder",
):  # fmt: skip
    app.command(no_args_is_help=True)(getattr(import_module(f"itg_torch.cli.{_name}"), _name))
app.add_typer(chunker, name="chunker", no_args_is_help=True)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"itg-torch {__version__}")
        raise typer.Exit


@app.callback()
def _itg(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Word alignment and translation with inversion transduction grammars."""


def main() -> None:
    """Run a command. Bad input gives one message and exit status 2."""
    terminal.show_messages()
    sys.setswitchinterval(2e-4)  # between two kernels, a thread needs the lock only briefly
    gc.set_threshold(100_000)  # imports and links are many small objects, with few cycles
    atexit.register(gc.freeze)  # the last collections would visit every object, for nothing
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    try:
        app(prog_name="itg")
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
