"""Aligning text with a model."""

import logging
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

from itg_torch.models import em
from itg_torch.models.encoder.record import Record
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.shards import SHARD_CELLS, ByCell, Shards, Side, usable
from itg_torch.models.stage import Stage
from itg_torch.models.vocabulary import fold
from itg_torch.pipeline import inputs
from itg_torch.pipeline.alignment import Alignment, Fields, fields_by_pair
from itg_torch.pipeline.bracketing import Brackets, Tokens
from itg_torch.pipeline.inputs import Pair, Texts
from itg_torch.runtime.errors import InputError, SearchBudgetError, counted
from itg_torch.runtime.ranks import ALONE, Ranks
from itg_torch.runtime.run import Run
from itg_torch.search.astar import MAX_ITEMS, MAX_WORDS, ExactSearch
from itg_torch.search.duals import directions

if TYPE_CHECKING:
    from itg_torch.models.encoder.similarities import Similarities

_STREAMED_PAIRS = 20_000


def folded(texts: Texts, ranks: Ranks = ALONE) -> Texts:
    """The pairs that can be aligned, in normalised words."""
    keep = usable(*texts)
    return fold(texts[0].where(keep), ranks), fold(texts[1].where(keep), ranks)


def shards_of(
    texts: Texts,
    lexicon: Lexicon,
    keep_bytes: int = 0,
    threads: int = 1,
    encoded: ByCell | None = None,
) -> Shards:
    """Folded texts as a model sees them."""
    source, target = (
        Side(vocabulary.look_up(text.words), text.tokens, text.offsets, text.limits)
        for text, vocabulary in zip(texts, lexicon.vocabularies, strict=True)
    )
    return Shards((source, target), keep_bytes, threads, encoded)


def similarities_of(texts: Texts, record: Record, settings: Settings, run: Run) -> "Similarities":
    """For the pairs that can be aligned, as they are spelt. None is encoded yet."""
    from itg_torch.models.encoder.similarities import Similarities  # and with it torch

    assert settings.encoder is not None
    keep = usable(*texts)
    kept = texts[0].where(keep), texts[1].where(keep)
    weights = settings.encoder.sharpness, settings.encoder.lexicon, record.trust
    return Similarities(kept, record.encoder(run.device), record.layer, weights)


def shards_for(model: Stage, texts: Texts, run: Run) -> Shards:
    """New texts as a trained model sees them."""
    similarities = None
    if model.encoder is not None:
        similarities = similarities_of(texts, model.encoder, model.settings, run)
        similarities.encode(run)
    return shards_of(folded(texts), model.lexicon, 0, run.threads, similarities)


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
    """The model, set to find its trees by A* if that is wanted."""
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


def _sentences(texts: Texts) -> Iterator[tuple[list[str], list[str]]]:
    for first in range(0, len(texts[0].lengths), 1000):
        yield from zip(*(text.sentences(first, first + 1000) for text in texts), strict=True)


def align(
    model: Stage, texts: Texts, shards: Shards, run: Run, before: int = 0
) -> Iterator[Alignment]:
    """An alignment for every pair of the texts, given the shards of the usable ones.

    This rank had `before` pairs before these.
    """

    def decode_all() -> Generator[Fields, None, None]:
        done = 0
        for shard in shards:
            for batch, decoded in em.over_batches(model.lexicon, shard, model.decode, run):
                done += batch.size
                run.progress("Aligning", done, shards.pairs)
                yield from fields_by_pair(batch.shapes, decoded)

    keep = usable(*texts)
    too_long = []
    derives = model.parses_in_wus_form or any(text.limits is not None for text in texts)
    if derives and model.exact:
        raise InputError("A* does not follow brackets. Drop them, or drop --search.")
    if model.exact:
        run.stays_on_cpu("A*'s agenda")
    with closing(decode_all()) as results:
        for index, (source, target) in enumerate(_sentences(texts)):
            line = run.ranks.line(before + index)
            result = Alignment(source, target, *(next(results) if keep[index] else ()))
            if derives and keep[index] and result._derivation is None:
                too_long.append(line)
            yield _check_exact(result, line, model.exact)
    if too_long:
        logging.getLogger(__name__).warning(
            f"{counted(len(too_long), 'pair')}, first on line {too_long[0]:,}, had no parse within"
            " grammar.aligning_length, and got the plain ITG's tree, without brackets or heads."
        )


def _some(pairs: Iterator[Tokens], ranks: int) -> Iterator[Tokens]:
    """About a shard for each rank, and the same number of pairs for each."""
    cells = 0
    for count, pair in enumerate(islice(pairs, ranks * _STREAMED_PAIRS), 1):
        yield pair
        cells += len(pair[0]) * len(pair[1])
        if cells > ranks * SHARD_CELLS and not count % ranks:
            return


def stream(
    model: Stage, pairs: Iterable[Pair], tokenize: bool, run: Run, brackets: Brackets | None = None
) -> Iterator[Alignment]:
    """Align new text a part at a time."""
    tokenize = tokenize or model.settings.tokenize
    done = 0
    tokens = iter((brackets or Brackets()).on(inputs.token_pairs(pairs, tokenize), model.settings))
    while True:
        some = _some(tokens, run.ranks.size)
        texts = inputs.read_texts(some, run.ranks, done)
        if not len(texts[0].lengths):
            return
        if not done and not tokenize:
            inputs.warn_if_untokenized(texts)
        yield from align(model, texts, shards_for(model, texts, run), run, done)
        done += len(texts[0].lengths)
