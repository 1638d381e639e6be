"""`itg train`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs


def train(
    save: Annotated[str, Option(metavar="MODEL", help="Where the model goes.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    model: Annotated[
        str | None, Option("--model", metavar="OLD", help="Go on from it, without its text.")
    ] = None,
    config: options.Config = None,
    encoder: options.Encoder = None,
    gold: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="SRC TGT LINKS", help="Also learn from these gold links."),
    ] = None,
    dev: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="SRC TGT LINKS", help="Stop when the error rate on these turns upwards."),
    ] = None,
    gold_base: options.GoldBase = None,
    lexicon: options.Lexicon = None,
    vocabularies: options.Vocabularies = None,
    links: Annotated[
        str | None,
        Option(
            metavar="FILE", help="Start from these links of the text, such as intersected ones."
        ),
    ] = None,
    rules: Annotated[
        str | None, Option(metavar="FILE", help="Start a grammar's nonterminals from these rules.")
    ] = None,
    source_brackets: options.SourceBrackets = None,
    target_brackets: options.TargetBrackets = None,
    tokenize: options.Tokenize = False,
    subwords: options.Subwords = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn a model from parallel text, for `itg align --model`. Run it again to resume."""
    text = ParallelText(source, target, joint, columns, encoding)
    if links is not None and subwords is not None:
        raise InputError("--links would count pieces, not words. Drop it, or --subwords.")
    hinting = [lexicon, links, rules, source_brackets, target_brackets, *(gold or ()), *(dev or ())]
    check_outputs([], [*text.files, model, config, *hinting], save)

    from itg_torch import Aligner
    from itg_torch.align.hints import translations_in
    from itg_torch.runtime import checkpoints

    entries = options.read_lexicon(lexicon, vocabularies, encoding) or []
    gold_pairs, dev_pairs = (options.read_gold(x, gold_base, encoding) for x in (gold, dev))
    steps, where = checkpoints.folder_for(save), (threads, device, quiet)
    whole = (links, source_brackets, target_brackets) != (None, None, None)
    with options.sharded_text(text, hinting, steps, where, whole) as (pairs, run):
        if links is not None:
            pairs.pairs = linked = list(pairs)
            given = options.read_links_for(linked, links, source, 0, encoding)
            entries += translations_in(linked, given)
        aligner = Aligner.train(
            pairs, config, model=model, subwords=subwords, encoder=encoder, gold=gold_pairs,
            lexicon=entries, dev=dev_pairs, rules=rules, source_brackets=source_brackets,
            target_brackets=target_brackets, tokenize=tokenize, steps=steps, threads=run.threads,
            device=run.device or "cpu", progress=run.progress,
        )  # fmt: skip
        aligner._require_text()
        if not run.ranks.rank:
            aligner.save(save)
            checkpoints.clear(steps)
