"""`itg align`."""

from collections import deque
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import Annotated

from typer import Option

from itg_torch.cli import options, startup, terminal
from itg_torch.formats.parallel import can_reread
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
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn from parallel text and align its words. Output line N belongs to input line N."""
    read: Callable = partial(options.read_pairs, source, target, joint, encoding)
    read()  # which refuses a wrong number of files
    if model is not None and (save, config, lexicon) != (None, None, None):
        raise InputError("--save, --config and --lexicon are for training. Drop them, or --model.")
    files = [source, target, joint, model, config, lexicon, source_brackets, target_brackets]
    options.check_outputs([output], files, save)
    entries = options.read_lexicon(lexicon, vocabularies, encoding)

    startup.defer_unused_modules()
    from itg_torch.pipeline import aligning, storage
    from itg_torch.pipeline.bracketing import Brackets
    from itg_torch.pipeline.output import alignment_lines
    from itg_torch.pipeline.training import Hints, Training
    from itg_torch.runtime import checkpoints

    exact = aligning.exact_search(search, heuristic, max_items, allow_inexact)
    brackets = Brackets(source_brackets, target_brackets, encoding)
    with options.shared_run(files, threads, device, quiet) as run:
        folder = checkpoints.folder_for(save)
        if not brackets.given:
            read, run = options.deal_pairs(source, target, joint, encoding, run, folder)
        finish: aligning.Finish = aligning.pharaoh if style == Format.pharaoh else aligning.align
        if model is None:
            hints = Hints(lexicon=entries, brackets=brackets, encoder=encoder)
            training = Training(read(), config, tokenize, run, hints, folder)
            if save is not None and not run.ranks.rank:
                storage.save(training.model, save)
            loaded = training.model
            results = training.alignments(exact, finish)
        else:
            loaded = aligning.searching(storage.load(model, encoder), exact)
            if can_reread(*filter(None, (source, target, joint))):
                deque(read(), 0)  # bad input is refused before any output
                run.ranks.gather({})
            results = aligning.stream(loaded, read(), tokenize, run, brackets, finish)
        if heads is None and loaded.has_heads:
            heads = Heads.model
        lines = run.ranks.in_order(alignment_lines(results, style, heads, run.ranks))
        terminal.write_lines(lines, None if run.ranks.rank else output)
        checkpoints.clear(None if run.ranks.rank else folder)
