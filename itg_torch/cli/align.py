"""`itg align`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

from typer import Option

from itg_torch.cli import options, startup, terminal
from itg_torch.cli.inputs import ParallelText
from itg_torch.runtime.errors import InputError


class Format(StrEnum):
    pharaoh = "pharaoh"
    tree = "tree"
    jsonl = "jsonl"
    words = "words"
    score = "score"
    conllu_source = "conllu-source"
    conllu_target = "conllu-target"


class Heads(StrEnum):
    model = "model"
    left = "left"
    right = "right"


def align(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    output: options.Output = None,
    style: Annotated[
        Format,
        Option("--format", help="Links as i-j, ITG trees, JSON Lines, words, scores or CoNLL-U."),
    ] = Format.pharaoh,
    model: options.Model = None,
    save: Annotated[str | None, Option(metavar="MODEL", help="Keep the trained model.")] = None,
    config: options.Config = None,
    encoder: options.Encoder = None,
    lexicon: options.Lexicon = None,
    vocabularies: options.Vocabularies = None,
    search: Annotated[
        str, Option(metavar="NAME", help="chart, which is pruned, or astar, which is exact.")
    ] = "chart",
    heuristic: Annotated[
        str, Option(metavar="NAME", help="For A*: uniform, ibm1, ibm1sym, dual or order.")
    ] = "order",
    max_items: options.MaxItems = None,
    allow_inexact: Annotated[
        bool, Option("--allow-inexact", help="At A*'s budget, warn and keep the chart's links.")
    ] = False,
    source_brackets: options.SourceBrackets = None,
    target_brackets: options.TargetBrackets = None,
    heads: Annotated[
        Heads | None, Option(help="Dependencies by the model's heads, or by left or right ones.")
    ] = None,
    tokenize: options.Tokenize = False,
    subwords: options.Subwords = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn from parallel text and align its words. Output line N belongs to input line N."""
    text = ParallelText(source, target, joint, columns, encoding)
    files = [*text.files, model, config, lexicon, source_brackets, target_brackets]
    if subwords is not None and (heads or style == Format.tree or style.startswith("conllu")):
        raise InputError("trees and heads are over words, not pieces. Drop them, or --subwords.")
    if model is not None and (save, config, lexicon) != (None, None, None):
        raise InputError("--save, --config and --lexicon are for training. Drop them, or --model.")
    options.check_outputs([output], files, save)
    entries = options.read_lexicon(lexicon, vocabularies, encoding)

    startup.defer_unused_modules()
    from itg_torch.pipeline import aligning, originals, storage
    from itg_torch.pipeline.bracketing import Brackets
    from itg_torch.pipeline.output import alignment_lines
    from itg_torch.pipeline.training import Hints, Training
    from itg_torch.runtime import checkpoints

    exact = aligning.exact_search(search, heuristic, max_items, allow_inexact)
    brackets = Brackets(source_brackets, target_brackets, encoding)
    with options.shared_run(files, threads, device, quiet) as run:
        folder = checkpoints.folder_for(save)
        if not brackets.given:
            text, run = text.dealt(run, folder)
        piped = model is not None and text.is_piped and run.ranks.size == 1
        loaded = None if model is None else aligning.searching(storage.load(model, encoder), exact)
        may_tokenize = tokenize or (loaded.settings.tokenize if loaded else config is not None)
        needs_text = (may_tokenize and style == Format.jsonl) or subwords is not None
        backlog = originals.Backlog(spills=model is None)
        pairs = originals.as_words(
            backlog.noting(text.pairs()) if needs_text else text.pairs(), subwords
        )
        finish: aligning.Finish = partial(aligning.align, complete=style != Format.pharaoh)
        if style == Format.pharaoh and not needs_text:
            finish = aligning.pharaoh
        if loaded is None:
            hints = Hints(lexicon=entries, brackets=brackets, encoder=encoder)
            training = Training(pairs, config, tokenize, run, hints, folder)
            if save is not None and not run.ranks.rank:
                storage.save(training.model, save)
            loaded = training.model
            results = training.alignments(exact, finish)
        else:
            text.check()
            run.ranks.gather({})
            results = aligning.stream(loaded, pairs, tokenize, run, brackets, finish, piped)
        if needs_text:
            results = originals.restored(results, run.ranks.share(backlog), subwords, False)
        if heads is None and loaded.has_heads and subwords is None:
            heads = Heads.model
        has_offsets = tokenize or loaded.settings.tokenize
        lines = run.ranks.in_order(alignment_lines(results, style, heads, has_offsets, run.ranks))
        terminal.write_lines(lines, None if run.ranks.rank else output, piped)
        checkpoints.clear(None if run.ranks.rank else folder)
