"""Aligning text with a model."""

from collections.abc import Iterable, Iterator
from itertools import islice

from itg_torch.models import em
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.shards import Shards, Side, usable
from itg_torch.models.stage import Run, Stage
from itg_torch.models.vocabulary import fold
from itg_torch.pipeline import inputs
from itg_torch.pipeline.alignment import Alignment, Fields, fields_by_pair
from itg_torch.pipeline.inputs import Pair, Texts

_STREAMED_PAIRS = 20_000


def folded(texts: Texts) -> Texts:
    """The pairs that can be aligned, in normalised words."""
    keep = usable(*texts)
    return fold(texts[0].where(keep)), fold(texts[1].where(keep))


def shards_of(texts: Texts, lexicon: Lexicon, keep_bytes: int = 0) -> Shards:
    """Folded texts as a model sees them."""
    source, target = (
        Side(vocabulary.look_up(text.words), text.tokens, text.offsets)
        for text, vocabulary in zip(texts, lexicon.vocabularies, strict=True)
    )
    return Shards((source, target), keep_bytes)


def align(model: Stage, texts: Texts, shards: Shards, run: Run) -> Iterator[Alignment]:
    """An alignment for every pair of the texts, given the shards of the usable ones."""

    def decode_all() -> Iterator[Fields]:
        done = 0
        for shard in shards:
            for batch, decoded in em.over_batches(model.lexicon, shard, model.decode, run):
                done += batch.size
                run.progress("Aligning", done, shards.pairs)
                yield from fields_by_pair(batch.shapes, decoded)

    results, keep = decode_all(), usable(*texts)
    for first in range(0, len(keep), 1000):
        sources, targets = (text.sentences(first, first + 1000) for text in texts)
        for source, target, kept in zip(sources, targets, keep[first : first + 1000], strict=True):
            yield Alignment(source, target, *next(results)) if kept else Alignment(source, target)


def stream(model: Stage, pairs: Iterable[Pair], tokenize: bool, run: Run) -> Iterator[Alignment]:
    """Align new text a part at a time."""
    tokenize, done = tokenize or model.settings.tokenize, 0
    tokens = inputs.token_pairs(pairs, tokenize)
    while True:
        texts = inputs.read_texts(islice(tokens, _STREAMED_PAIRS), done + 1)
        if not len(texts[0].lengths):
            return
        if not done and not tokenize:
            inputs.warn_if_untokenized(texts)
        yield from align(model, texts, shards_of(folded(texts), model.lexicon), run)
        done += len(texts[0].lengths)
