"""`itg rules`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.files import check_outputs


class Level(StrEnum):
    chunk = "chunk"
    pos = "pos"


def rules(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    chunker: options.Chunker = None,
    chunked: options.Chunked = False,
    links: Annotated[
        str | None, Option(metavar="FILE", help="Precise links, such as intersected ones.")
    ] = None,
    level: Annotated[Level | None, Option(help="What the rules move: chunks or words.")] = None,
    min_count: Annotated[int | None, Option(metavar="N", help="Drop rarer rules.")] = None,
    min_probability: Annotated[
        float | None, Option(metavar="P", help="Drop less likely rules.")
    ] = None,
    lm: Annotated[
        str | None, Option(metavar="ARPA", help="Also write the model of the reordered source.")
    ] = None,
    config: options.Config = None,
    output: options.Output = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Learn rules that put the source's chunks in the target's order, for `itg reorder`."""
    terminal.show_messages(quiet)
    check_outputs([output, lm], [source, target, joint, chunker, links, config])
    pairs = ParallelText(source, target, joint, columns, encoding).token_pairs(chunked)

    from itg_torch.formats import arpa
    from itg_torch.formats.reorderings import rule_lines
    from itg_torch.runtime.run import make_run
    from itg_torch.translate import building, translator
    from itg_torch.translate.phrases.corpus import link_text, with_links
    from itg_torch.translate.reorder import learning as reordering
    from itg_torch.translate.reorder.chunker import load_for

    given = options.given(
        level=level and level.value, min_count=min_count, min_probability=min_probability
    )
    settings = translator.settings_of(config or "chunk-lattice", lattice=given).lattice
    loaded = load_for([pair[0] for pair in pairs], chunker)
    with terminal.progress(quiet) as progress:
        if links is None:
            run = make_run(threads, "cpu", progress)
            text, certainty = reordering.linked(building.align(pairs, run))
            corpus = with_links(text.corpus, certainty > settings.link_probability)
        else:
            read = options.read_links_for(pairs, links, source, 0, encoding)
            rows = zip(pairs, read, strict=True)
            corpus = link_text((*pair, marked.sure, None) for pair, marked in rows).corpus
        learnt = reordering.learn(settings, [pair[0] for pair in pairs], corpus, loaded)[0]
    terminal.write_lines(rule_lines(learnt.rules), output)
    if lm is not None and learnt.language is not None:
        terminal.write_lines(arpa.lines(learnt.language.ngrams), lm)
