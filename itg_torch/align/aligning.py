"""Aligning text with a model."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from itg_torch.align.alignment import Alignment, Fields, fields_by_pair, pharaoh_by_pair
from itg_torch.align.corpus_checks import CorpusChecks
from itg_torch.align.encoder.record import Record
from itg_torch.align.schedule import model_of
from itg_torch.align.settings import Settings
from itg_torch.align.slips import SlipCheck
from itg_torch.align.statistical import em
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, ByWordPair, Shard, Shards
from itg_torch.align.statistical.stage import Decoded, Stage
from itg_torch.corpus import numbering
from itg_torch.corpus.bracketing import Brackets
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.parts import Corpus
from itg_torch.corpus.selection import usable
from itg_torch.corpus.text import Texts
from itg_torch.corpus.tokens import Pair, Sentences, checked_pairs
from itg_torch.runtime.errors import InputError, SearchBudgetError, counted
from itg_torch.runtime.pipes import bursts
from itg_torch.runtime.run import Run
from itg_torch.search.astar import MAX_ITEMS, MAX_WORDS, ExactSearch
from itg_torch.search.duals import directions

if TYPE_CHECKING:
    from itg_torch.align.encoder.similarities import Similarities

Result = TypeVar("Result")
Finish = Callable[[Stage, Corpus, Shards, Run, int], Iterator[Any]]  # as `align`


def shards_of(
    folded: Corpus,
    lexicon: Lexicon,
    encoded: ByWordPair | None = None,
    keep: bool = False,
    large: bool = False,
) -> Shards:
    """Cut a normalised corpus into shards, with its words looked up in a lexicon."""
    sides = zip(folded[0], lexicon.vocabularies, strict=True)
    words = [vocabulary.look_up(text.words) for text, vocabulary in sides]
    return Shards(folded, words, encoded, keep, large)


def similarities_of(corpus: Corpus, record: Record, settings: Settings, run: Run) -> "Similarities":
    """Prepare an encoder's similarities for the usable pairs, as they are spelt.

    None is computed yet.
    """
    from itg_torch.align.encoder.similarities import Similarities, with_neighbours  # and torch

    assert settings.encoder is not None
    encoder = record.encoder(run.device)
    layers = with_neighbours(record.layer)
    weights = settings.encoder.sharpness, settings.encoder.lexicon, record.trust
    return Similarities(
        corpus, encoder, layers if settings.scorer.sees_layers else layers[:1], weights
    )


def shards_for(model: Stage, corpus: Corpus, run: Run) -> Shards:
    """Cut new text into shards for a trained model, with any encoder's similarities."""
    similarities = None
    if model.encoder is not None:
        similarities = similarities_of(corpus, model.encoder, model.settings, run)
        similarities.encode(run)
    return shards_of(folded(corpus), model.lexicon, similarities, large=model.is_cheap)


def exact_search(
    search: str, heuristic: str, max_items: int | None, allow_inexact: bool
) -> ExactSearch | None:
    if search not in ("chart", "astar"):
        raise InputError(f"search is {search!r}, but must be chart or astar.")
    directions(heuristic)
    return (
        ExactSearch(heuristic, max_items or MAX_ITEMS, allow_inexact) if search == "astar" else None
    )


def searching(model: Stage, exact: ExactSearch | None) -> Stage:
    """Set a model to find its trees by A*, unless `exact` is None."""
    if exact is None:
        return model
    if not model.searches_exactly:
        raise InputError(f"A* needs model itg or sitg, not {model.settings.model}. Drop --search.")
    return replace(model, exact=exact)


def _check_exact(result: Alignment, line: int, search: ExactSearch | None) -> Alignment:
    if search is not None and result.exact is False:
        cause = f"line {line:,}: A* needs more than {search.max_items:,} items or {MAX_WORDS} words"
        if not search.allow_inexact:
            raise SearchBudgetError(f"{cause}. Raise --max-items, or give --allow-inexact.")
        logging.getLogger(__name__).warning(f"{cause}, so the links are the pruned chart's.")
    return result


def _sentences(texts: Texts) -> Iterator[tuple[list[str], list[str], bool]]:
    """Yield each pair's tokens, and whether the pair is usable."""
    keep = usable(*texts).tolist()
    for first in range(0, len(keep), 1000):
        sides = (text.sentences(first, first + 1000) for text in texts)
        yield from zip(*sides, keep[first : first + 1000], strict=True)


def _by_pair(
    model: Stage, shards: Shards, run: Run, work: Callable[[Batch, str | None], Iterable[Result]]
) -> Generator[Result, None, None]:
    def of_shard(shard: Shard, ratios: np.ndarray) -> tuple[int, list[Iterable[Result]]]:
        return shard.size, [work(batch, run.device) for batch in shard.batches(ratios)]

    done = 0
    with closing(em.over_shards(model.lexicon, shards, of_shard, run)) as results:
        for pairs, by_batch in results:
            done += pairs
            run.progress("Aligning", done, shards.pairs)
            yield from chain.from_iterable(by_batch)


def _derives(model: Stage, corpus: Corpus) -> bool:
    texts = chain.from_iterable(corpus)
    return model.parses_in_wus_form or any(text.limits is not None for text in texts)


def align(
    model: Stage, corpus: Corpus, shards: Shards, run: Run, before: int = 0, complete: bool = True
) -> Iterator[Alignment]:
    """Yield an alignment for every pair of a corpus, given the shards of the usable ones.

    `before` counts this rank's earlier pairs. Unless the results are to be `complete`, only their
    links are computed.
    """

    def decode(batch: Batch, device: str | None) -> Iterator[Fields]:
        if complete or derives or model.exact:
            return fields_by_pair(batch.shapes, model.decode(batch, device))
        marks = model.links(batch, device)
        return fields_by_pair(batch.shapes, Decoded(marks, marks > 0, np.zeros(batch.size)))

    too_long = []
    derives = _derives(model, corpus)
    if derives and model.exact:
        raise InputError("A* does not follow brackets. Drop them, or drop --search.")
    if model.exact:
        run.stays_on_cpu("A*'s agenda")
    pairs = chain.from_iterable(map(_sentences, corpus))
    with closing(_by_pair(model, shards, run, decode)) as results:
        for index, (source, target, is_usable) in enumerate(pairs, before):
            line = run.ranks.line(index)
            result = Alignment(source, target, *(next(results) if is_usable else ()))
            if derives and is_usable and result._derivation is None:
                too_long.append(line)
            yield _check_exact(result, line, model.exact)
    if too_long:
        logging.getLogger(__name__).warning(
            f"{counted(len(too_long), 'pair')}, first on line {too_long[0]:,}, had no parse within"
            " grammar.aligning_length, and got the plain ITG's tree, without brackets or heads."
        )


def pharaoh(
    model: Stage, corpus: Corpus, shards: Shards, run: Run, before: int = 0
) -> Iterator[str]:
    """Yield the `str` of each result of `align`, without the work for its other fields."""

    def decode(batch: Batch, device: str | None) -> list[str]:
        return pharaoh_by_pair(batch.shapes, model.links(batch, device))

    if model.exact or _derives(model, corpus):
        yield from map(str, align(model, corpus, shards, run, before))
        return
    with closing(_by_pair(model, shards, run, decode)) as lines:
        for texts in corpus:
            yield from (next(lines) if keep else "" for keep in usable(*texts).tolist())


def tokenised(
    pairs: Iterable[Pair], settings: Settings, brackets: Brackets, tokenize: bool = False
) -> Iterable[Sentences]:
    """Check and tokenise pairs as a model with these settings needs them, with their brackets."""
    if brackets.given and not model_of(settings).follows_brackets:
        has_a_form = model_of(settings).for_brackets_and_rules(settings)
        remedy = "Train with the brackets" if has_a_form else "Use another model"
        raise InputError(f"this {settings.model} model cannot follow brackets. {remedy}.")
    return brackets.on(checked_pairs(pairs, tokenize or settings.tokenize, settings.finds_words))


def stream(
    model: Stage,
    pairs: Iterable[Pair],
    tokenize: bool,
    run: Run,
    brackets: Brackets | None = None,
    finish: Finish = align,
    piped: bool = False,
) -> Iterator[Any]:
    """Align new text a part at a time. If it is `piped`, a part is what has come so far."""
    text = tokenised(pairs, model.settings, brackets or Brackets(), tokenize)
    checks = CorpusChecks(tokenize or model.settings.tokenize, model.lexicon.vocabularies)
    slips = SlipCheck(model.lexicon, run)
    done = 0
    for some in bursts(text, numbering.PART_PAIRS) if piped else [text]:
        for texts in numbering.parts(some, run.ranks, shared_words=False, before=done):
            if not len(texts[0].lengths):
                return
            checks.look_at(texts)
            shards = shards_for(model, [texts], run)
            slips.look_at([texts], shards)
            yield from finish(model, [texts], shards, run, done)
            done += len(texts[0].lengths)
