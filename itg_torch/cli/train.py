"""`itg train`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options
from itg_torch.cli.inputs import ParallelText
from itg_torch.formats.grammars import read_rules
from itg_torch.runtime.errors import InputError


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
    options.check_outputs([], [*text.files, model, config, *hinting], save)

    from itg_torch.pipeline import originals, storage
    from itg_torch.pipeline.bracketing import Brackets
    from itg_torch.pipeline.training import Hints, Training, translations_in
    from itg_torch.runtime import checkpoints

    entries = options.read_lexicon(lexicon, vocabularies, encoding) or []
    linked = None
    if links is not None:
        linked = list(text.pairs())
        entries += translations_in(
            linked, options.read_links_for(linked, links, source, 0, encoding)
        )
    hints = Hints(
        options.read_gold(gold, gold_base, encoding),
        entries,
        options.read_gold(dev, gold_base, encoding),
        read_rules(rules, encoding) if rules else (),
        Brackets(source_brackets, target_brackets, encoding),
        encoder if model is None else None,
        None if model is None else storage.load(model, encoder),
    )
    with options.shared_run([*text.files, *hinting], threads, device, quiet) as run:
        folder = checkpoints.folder_for(save)
        if links is None and not hints.brackets.given:
            text, run = text.dealt(run, folder)
        pairs = originals.as_words(text.pairs() if linked is None else linked, subwords)
        training = Training(pairs, config, tokenize, run, hints, folder)
        training.require_text()
        if not run.ranks.rank:
            storage.save(training.model, save)
            checkpoints.clear(folder)
