"""`itg translate`."""

from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.text import is_pipe, read_lines
from itg_torch.runtime.errors import InputError, at_line
from itg_torch.runtime.files import check_outputs


class Format(StrEnum):
    text = "text"
    links = "links"
    tree = "tree"
    jsonl = "jsonl"


def _not_lattices(path: str, sentences: Iterable[Sequence[str]]) -> Iterator[Sequence[str]]:
    for number, words in enumerate(sentences, 1):
        if number == 1 and words and words[0].startswith(("((('", '((("')):
            raise at_line(path, number, "this is a lattice in PLF. Give --lattice.")
        yield words


def translate(
    text: options.Text = "-",
    system: Annotated[
        str | None, Option("--system", metavar="SYSTEM", help="From `itg build`, or a moses.ini.")
    ] = None,
    moses: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="TABLE ARPA INI", help="Moses's files, with its ini or bare weights."),
    ] = None,
    lattice: Annotated[bool, Option("--lattice", help="Each line is a lattice, in PLF.")] = False,
    chunked: options.Chunked = False,
    density: options.Density = None,
    output: options.Output = None,
    reordering: Annotated[
        str | None, Option(metavar="R", help="monotone, ibm:K, limit:D, free, itg or itg-coverage.")
    ] = None,
    pops: Annotated[
        int | None, Option(metavar="N", help="Phrases: hypotheses scored a stack.")
    ] = None,
    stack: Annotated[
        int | None, Option(metavar="N", help="Phrases: hypotheses kept a stack.")
    ] = None,
    nbest: Annotated[
        int | None,
        Option(metavar="N", help="Phrases: this many translations, as Moses lists them."),
    ] = None,
    style: Annotated[
        Format, Option("--format", help="The text, with links, as a tree, or as JSON Lines.")
    ] = Format.text,
    search: Annotated[
        str | None, Option(metavar="NAME", help="Phrases: beam or dp. Words: astar, cyk or tensor.")
    ] = None,
    heuristic: Annotated[str | None, Option(metavar="NAME", help="uniform, paper or dual.")] = None,
    hooks: Annotated[bool | None, Option("--hooks/--no-hooks", show_default=False)] = None,
    beam: Annotated[
        float | None, Option(metavar="RATIO", help="Such as 0.001; 0 is exact.")
    ] = None,
    max_items: options.MaxItems = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Translate, line for line. Search options default to the system's."""
    terminal.show_messages(quiet)
    check_outputs([output], [text, system, *(moses or ())])
    if (system is None) == (moses is None):
        raise InputError("give either --system or --moses.")

    from itg_torch.formats.lattices import as_lattices
    from itg_torch.formats.moses_ini import is_ini
    from itg_torch.runtime.run import make_run
    from itg_torch.translate.moses import system as moses_system
    from itg_torch.translate.output import translation_lines
    from itg_torch.translate.translator import Translator

    changes = options.given(
        method=search, reordering=reordering, pops=pops, stack=stack, best=nbest, density=density,
        heuristic=heuristic, hooks=hooks, beam=beam, max_items=max_items,
    )  # fmt: skip
    if system is not None and not is_ini(system):
        translator = Translator.load(system)
    else:
        ini = moses[2] if moses else str(system)
        loaded, files = moses_system.load(ini, moses[:2] if moses else (), encoding)
        check_outputs([output], map(str, files))
        translator = Translator(loaded)
    asked = translator._moses
    lattice = lattice or bool(asked and asked.lattices)
    if lattice and chunked:
        raise InputError("a lattice has no chunks. Give --lattice or --chunked, not both.")
    sentences: Any
    if lattice:
        sentences = as_lattices(text, read_lines(text, encoding))
    else:
        sentences = _not_lattices(text, options.read_sentences(text, chunked, encoding))
    piped = is_pipe(text)
    run = make_run(threads, device, None)
    results = translator._stream(sentences, changes, lattice, run, piped)
    shown = "nbest" if nbest and style == Format.text else style
    shows_path = lattice and bool(asked and asked.shows_path)
    terminal.write_lines(translation_lines(results, shown, shows_path), output, piped)
