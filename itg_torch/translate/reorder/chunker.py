"""A part-of-speech tagger and a chunker (Zhang, Zens and Ney 2007, section 5.1).

The paper's chunker is a maximum entropy model after another tool's tagger; here both are CRFs.
Neither sees case, so lower-cased text does as well.
"""

import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from itg_torch.corpus.normalisation import normalise
from itg_torch.corpus.text import Text, number_sentences
from itg_torch.formats.chunks import LABEL, Chunked, chunks_of
from itg_torch.runtime import archive, packing
from itg_torch.runtime.batches import batched
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress
from itg_torch.translate.reorder.tagger import Tagger, Template, features

_KIND = "chunker"
_STREAMED_SENTENCES = 1000
_NO_CHUNKS = "reordering needs chunks. Give --chunker, or chunked text and --chunked."


def _runs(name: str, width: int, reach: int) -> list[Template]:
    starts = range(-reach, reach + 2 - width)
    return [[(name, start + k) for k in range(width)] for start in starts]


# Stored chunkers hold digests of these, so a change here needs a new format version.
_AFFIXES = {f"end{k}": slice(-k, None) for k in (1, 2, 3, 4)} | {
    f"start{k}": slice(k) for k in (1, 2, 3)
}
_WORDS = [[], *_runs("word", 1, 2), *_runs("word", 2, 1)]
_FOR_TAGS = [
    *_WORDS,
    *([(name, 0)] for name in (*_AFFIXES, "shape")),
    [("end2", -1)],
    [("end2", 1)],
]
_FOR_CHUNKS = [
    *_WORDS, *_runs("tag", 1, 2), *_runs("tag", 2, 2), *_runs("tag", 3, 2), [("end3", 0)],
    [("word", 0), ("tag", -1)], [("word", 0), ("tag", 1)], [("word", -1), ("tag", 0)],
]  # fmt: skip


def _digests(values: Iterable[str], tokens: np.ndarray) -> np.ndarray:
    digests = [zlib.crc32(value.encode(errors="replace")) + 1 for value in values]
    return np.array(digests, np.int64)[tokens]


def _properties(text: Text) -> dict[str, np.ndarray]:
    words = [normalise(word) for word in text.words]
    shapes = (re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", word)) for word in words)
    affixes = {name: [word[part] for word in words] for name, part in _AFFIXES.items()}
    named = {"word": words, "shape": shapes, **affixes}
    return {name: _digests(values, text.tokens) for name, values in named.items()}


def _for_chunks(properties: Mapping[str, np.ndarray], tags: Text) -> np.ndarray:
    return features(
        {**properties, "tag": _digests(tags.words, tags.tokens)}, tags.offsets, _FOR_CHUNKS
    )


@dataclass(frozen=True)
class Chunker:
    tags: Tagger
    chunks: Tagger

    @classmethod
    def train(cls, sentences: Sequence[Chunked], progress: Progress) -> "Chunker":
        sentences = [sentence for sentence in sentences if sentence]
        if not sentences:
            raise InputError("there are no sentences to learn from. Give tagged, chunked text.")
        properties = _properties(number_sentences(sentences))
        tags = number_sentences(sentence.tags for sentence in sentences)
        labels = number_sentences(sentence.labels for sentence in sentences)
        return cls(
            Tagger.train(features(properties, tags.offsets, _FOR_TAGS), tags, "Tagger", progress),
            Tagger.train(_for_chunks(properties, tags), labels, "Chunker", progress),
        )

    def chunk(
        self, sentences: Sequence[Sequence[str]], given: Sequence[Sequence[str]] | None = None
    ) -> list[Chunked]:
        """Tag and chunk sentences. `given` holds each sentence's tags, if they are known."""
        text = number_sentences(sentences)
        size = len(sentences)
        if not len(text.tokens):
            return [Chunked([], [], []) for _ in sentences]
        properties = _properties(text)
        if given is None:
            tags = self.tags.tag(features(properties, text.offsets, _FOR_TAGS), text.offsets)
        else:
            tags = number_sentences(given)
        labels = self.chunks.tag(_for_chunks(properties, tags), text.offsets).sentences(0, size)
        return list(map(Chunked, sentences, tags.sentences(0, size), map(chunks_of, labels)))

    def state(self) -> dict[str, Any]:
        return archive.from_parts(tags=self.tags.state(), chunks=self.chunks.state())

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Chunker":
        tags, chunks = (Tagger.restore(archive.part(state, name)) for name in ("tags", "chunks"))
        if not all(map(LABEL.fullmatch, chunks.labels)):
            raise ValueError("not the labels of chunks")
        return cls(tags, chunks)

    def save(self, path: PathLike) -> None:
        packing.save(path, _KIND, self.state())

    @classmethod
    def load(cls, path: PathLike) -> "Chunker":
        with packing.reading(path, _KIND) as contents:
            return cls.restore(contents)


def chunked(sentences: Iterable[Sequence[str]], chunker: Chunker | None) -> Iterator[Chunked]:
    """Chunk the sentences that have no chunks yet."""
    for some in batched(sentences, _STREAMED_SENTENCES):
        plain = [sentence for sentence in some if not isinstance(sentence, Chunked)]
        if plain and chunker is None:
            raise InputError(_NO_CHUNKS)
        found = iter(chunker.chunk(plain) if chunker else ())
        yield from (sentence if isinstance(sentence, Chunked) else next(found) for sentence in some)


def load_for(sentences: Sequence[Sequence[str]], path: PathLike | None) -> Chunker | None:
    """Load the chunker, if one is named.

    If one is needed and not named, fail before any long work.
    """
    if path is None and not all(isinstance(sentence, Chunked) for sentence in sentences):
        raise InputError(_NO_CHUNKS)
    return None if path is None else Chunker.load(path)
