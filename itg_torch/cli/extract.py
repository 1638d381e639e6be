"""`itg extract`."""

from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from typing import TYPE_CHECKING, Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs, write_atomically

if TYPE_CHECKING:
    from itg_torch.formats.orientations import Kind


def _kind(table: str | None, name: str | None) -> "Kind":
    from itg_torch.formats.orientations import USUAL, Kind

    if table == "-" or (name is not None and table is None):
        raise InputError("name the reordering table's file with --reordering-table.")
    try:
        kind = Kind.named(name or USUAL)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if not kind.by_words or "leftright" in (name or "").lower():
        raise InputError(
            "only wbe tables are written: of type msd, mslr or monotonicity. Give one."
        )
    return kind


def extract(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    links: Annotated[
        str | None, Option(metavar="FILE", help="Take every phrase pair that these links allow.")
    ] = None,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="MODEL", help="Take the nodes of its trees. May be repeated."),
    ] = None,
    source_brackets: options.SourceBrackets = None,
    target_brackets: options.TargetBrackets = None,
    combine: Annotated[
        bool, Option("--combine", help="Count the trees without the brackets as well.")
    ] = False,
    longest: Annotated[int, Option(min=1, max=12, metavar="N", help="Words a side.")] = 7,
    reordering_table: Annotated[
        str | None, Option(metavar="FILE", help="Also write a lexicalised reordering table.")
    ] = None,
    reordering_type: Annotated[
        str | None, Option(metavar="TYPE", help="Its type: wbe-msd-bidirectional-fe by default.")
    ] = None,
    output: options.Output = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Print a Moses phrase table, from links or from ITG trees."""
    terminal.show_messages(quiet)
    if (links is None) == (not model) or (links and (source_brackets or target_brackets)):
        raise InputError("give either --links, or --model with or without brackets.")
    used = [source, target, joint, links, source_brackets, target_brackets, *(model or ())]
    check_outputs([output, reordering_table], used)
    kind = _kind(reordering_table, reordering_type)
    pairs = ParallelText(source, target, joint, columns, encoding).token_pairs()

    from itg_torch.align import aligning, storage
    from itg_torch.corpus.bracketing import Brackets
    from itg_torch.formats.moses import table_lines
    from itg_torch.formats.orientations import reordering_lines
    from itg_torch.runtime.run import make_run
    from itg_torch.translate.phrases import extraction
    from itg_torch.translate.phrases.corpus import link_text

    with terminal.progress(quiet) as progress:
        run = make_run(threads, device, progress)
        if links is not None:
            run.stays_on_cpu("taking phrases from links")
            given = zip(
                pairs, options.read_links_for(pairs, links, source, 0, encoding), strict=True
            )
            text = link_text((*pair, marked.possible, None) for pair, marked in given)
        else:
            brackets = Brackets(source_brackets, target_brackets, encoding)
            ways = [brackets, Brackets()] if combine and brackets.given else [brackets]
            results = chain.from_iterable(
                aligning.stream(loaded, pairs, False, run, way)
                for loaded in map(storage.load, model or ())
                for way in ways
            )
            text = link_text(
                (result.source, result.target, result.links, result.tree) for result in results
            )
        parts = extraction.extract(text, longest, by_words=reordering_table is not None)
        with write_atomically(reordering_table) if reordering_table else nullcontext() as file:

            def lines() -> Iterator[str]:
                for part in parts:
                    if file is not None:
                        file.writelines(terminal.blocks(reordering_lines(part, kind)))
                    yield from table_lines(part)

            terminal.write_lines(lines(), output)
