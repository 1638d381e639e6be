"""The word aligner."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from itg_torch.formats.files import PathLike
from itg_torch.kernels.guided import IN_TREE
from itg_torch.models import em
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch, Shards, Side, usable
from itg_torch.models.stage import Decoded, Progress, Run, Stage
from itg_torch.models.vocabulary import Vocabulary, fold
from itg_torch.pipeline import config as configs
from itg_torch.pipeline import inputs, storage
from itg_torch.pipeline.alignment import Alignment
from itg_torch.pipeline.inputs import Pair, Texts

_KEPT_SHARD_BYTES = 1 << 30
_STREAMED_PAIRS = 20_000
_Links = tuple[list[tuple[int, int]], list[float], float | None, list[bool]]


class Aligner:
    """A trained word aligner. Get one from `train` or `load`.

    A pair is a source and a target, each a list of tokens or a string, which is cut at spaces and
    tabs. A pair's links depend on the model and on that pair alone.
    """

    def __init__(self, model: Stage) -> None:
        self._model = model

    @classmethod
    def train(
        cls,
        pairs: Iterable[Pair],
        config: configs.Config = None,
        *,
        tokenize: bool = False,
        threads: int | None = None,
        device: Any = "cpu",
        progress: Progress | None = None,
    ) -> "Aligner":
        """Learn from parallel text.

        Args:
            pairs: the text. Pairs with an empty side or over 1,000 words on one are skipped.
            config: a shipped config's name, a TOML file, or a mapping of the same shape.
            tokenize: split punctuation off in strings, now and whenever this model aligns.
            threads: all cores by default. They do not change the result.
            device: where E-steps run.
            progress: is called with a step's name, the pairs done and their total.
        """
        run = inputs.make_run(threads, device, progress)
        return cls(Training(pairs, config, tokenize, run).model)

    @classmethod
    def load(cls, path: PathLike) -> "Aligner":
        """Open a saved model. This never runs code from the file."""
        return cls(storage.load(path))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically."""
        storage.save(self._model, path)

    def align(
        self, pairs: Iterable[Pair], *, threads: int | None = None, device: Any = "cpu"
    ) -> list[Alignment]:
        """One alignment for each pair, in order. An empty or too long pair gets no links."""
        return list(self.stream(pairs, threads=threads, device=device))

    def stream(
        self, pairs: Iterable[Pair], *, threads: int | None = None, device: Any = "cpu"
    ) -> Iterator[Alignment]:
        """As `align`, but lazily and in constant memory."""
        return stream(self._model, pairs, False, inputs.make_run(threads, device, None))

    def __repr__(self) -> str:
        source, target = (len(side.words) for side in self._model.lexicon.vocabularies)
        return f"<Aligner {self._model.settings.model}: {source:,} x {target:,} words>"


def _folded(texts: Texts) -> Texts:
    keep = usable(*texts)
    return fold(texts[0].where(keep)), fold(texts[1].where(keep))


def _shards(folded: Texts, lexicon: Lexicon, keep_bytes: int = 0) -> Shards:
    source, target = (
        Side(vocabulary.look_up(text.words), text.tokens, text.offsets)
        for text, vocabulary in zip(folded, lexicon.vocabularies, strict=True)
    )
    return Shards((source, target), keep_bytes)


class Training:
    """A model and the text that it has just learnt from, which it can align without rereading."""

    def __init__(self, pairs: Iterable[Pair], config: configs.Config, tokenize: bool, run: Run):
        changes = {"tokenize": True} if tokenize else {}
        settings = configs.load(Settings, "default", config, **changes)
        self._run = run
        self._texts = inputs.read_texts(inputs.token_pairs(pairs, settings.tokenize))
        if not settings.tokenize:
            inputs.warn_if_untokenized(self._texts)
        folded, stems = _folded(self._texts), sorted(set(settings.lexicon.stems))
        vocabularies = Vocabulary.of(folded[0], stems), Vocabulary.of(folded[1], stems)
        lexicon = Lexicon.untrained(settings.lexicon, vocabularies)
        self.shards = _shards(folded, lexicon, _KEPT_SHARD_BYTES)
        self.model = em.train(settings, lexicon, self.shards, run)

    def alignments(self) -> Iterator[Alignment]:
        return _align(self.model, self._texts, self.shards, self._run)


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
        yield from _align(model, texts, _shards(_folded(texts), model.lexicon), run)
        done += len(texts[0].lengths)


def _links_by_pair(batch: Batch, decoded: Decoded) -> Iterator[_Links]:
    cells = np.flatnonzero(decoded.marks)
    _, i, j = batch.locate(cells)
    links = list(zip(i.tolist(), j.tolist(), strict=True))
    probabilities = decoded.probabilities[cells].tolist()
    in_tree = (decoded.marks[cells] == IN_TREE).tolist()
    bounds = np.searchsorted(cells, batch.cells).tolist()
    for own, score in zip(map(slice, bounds, bounds[1:]), decoded.scores.tolist(), strict=True):
        yield links[own], probabilities[own], score, in_tree[own]


def _align(model: Stage, texts: Texts, shards: Shards, run: Run) -> Iterator[Alignment]:
    def decode_all() -> Iterator[_Links]:
        done = 0
        for shard in shards:
            for batch, decoded in em.over_batches(model.lexicon, shard, model.decode, run):
                done += batch.size
                run.progress("Aligning", done, shards.pairs)
                yield from _links_by_pair(batch, decoded)

    results, keep = decode_all(), usable(*texts)
    for first in range(0, len(keep), 1000):
        sentences = (text.sentences(first, first + 1000) for text in texts)
        for source, target, kept in zip(*sentences, keep[first : first + 1000], strict=True):
            links, probabilities, score, in_tree = next(results) if kept else ([], [], None, [])
            yield Alignment(source, target, links, probabilities, score, in_tree)
