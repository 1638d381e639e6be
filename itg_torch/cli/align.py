"""`itg align`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

from typer import Option

from itg_torch.cli import options, startup, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs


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
    pretrained: Annotated[
        bool,
        Option(
            "--pretrained", help="With --encoder: learn nothing, and align each pair as it comes."
        ),
    ] = False,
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
    if pretrained and (encoder is None or (model, save, config, lexicon) != (None,) * 4):
        raise InputError(
            "--pretrained needs --encoder, and takes no --model, --save, --config or --lexicon."
        )
    check_outputs([output], files, save)
    entries = options.read_lexicon(lexicon, vocabularies, encoding)

    startup.defer_unused_modules()
    from itg_torch import Aligner
    from itg_torch.align import aligning
    from itg_torch.align.output import alignment_lines
    from itg_torch.corpus.backlog import Backlog
    from itg_torch.corpus.bracketing import Brackets
    from itg_torch.runtime import checkpoints

    exact = aligning.exact_search(search, heuristic, max_items, allow_inexact)
    brackets = Brackets(source_brackets, target_brackets, encoding)
    steps, where = checkpoints.folder_for(save), (threads, device, quiet)
    is_saved = model is not None or pretrained
    with options.sharded_text(text, files, steps, where, brackets.given, is_saved) as (pairs, run):
        may_tokenize = tokenize or is_saved or config is not None
        if subwords is not None or (may_tokenize and style == Format.jsonl):
            pairs.originals = Backlog(spills=not is_saved)
        if pretrained and encoder is not None:
            aligner = Aligner.pretrained(encoder, device=run.device)
        else:
            aligner = options.aligner_for(
                pairs, model, run, encoder, config=config, lexicon=entries, subwords=subwords,
                source_brackets=source_brackets, target_brackets=target_brackets,
                tokenize=tokenize, steps=steps,
            )  # fmt: skip
        if save is not None and not run.ranks.rank:
            aligner.save(save)
        complete = style not in (Format.pharaoh, Format.tree, Format.words)
        finish: aligning.Finish = partial(aligning.align, complete=complete)
        if style == Format.pharaoh and subwords is None:
            finish = aligning.pharaoh
        results = aligner._stream(pairs, run, brackets, subwords, tokenize, exact, finish, False)
        if heads is None and aligner._model.has_heads and subwords is None:
            heads = Heads.model
        has_offsets = tokenize or aligner._model.settings.tokenize
        lines = run.ranks.in_order(alignment_lines(results, style, heads, has_offsets, run.ranks))
        terminal.write_lines(lines, None if run.ranks.rank else output, is_saved and pairs.is_piped)
        checkpoints.clear(None if run.ranks.rank else steps)
