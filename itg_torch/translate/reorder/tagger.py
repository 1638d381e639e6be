"""A linear-chain CRF (Lafferty, McCallum and Pereira 2001), trained by CRFsuite, kept as arrays."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from itg_torch.corpus.text import Text
from itg_torch.runtime.archive import expect, expect_words
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.progress import Progress
from itg_torch.translate.reorder.viterbi import viterbi

Template = Sequence[tuple[str, int]]  # each property, and its token's offset from the current one
MAX_LABELS = 500
_ITERATIONS, _L1, _L2 = 70, 0.02, 0.1
_KEY_BITS = 62


def features(
    properties: Mapping[str, np.ndarray], offsets: np.ndarray, templates: Sequence[Template]
) -> np.ndarray:
    """Hash each template's values at each token, as (tokens, templates).

    A value outside the sentence is 0.
    """
    places = np.arange(offsets[-1])
    lengths = np.diff(offsets)
    first, stop = np.repeat(offsets[:-1], lengths), np.repeat(offsets[1:], lengths)
    keys = np.tile(np.arange(1, len(templates) + 1), (len(places), 1))
    for column, template in enumerate(templates):
        for name, shift in template:
            at = places + shift
            value = properties[name].take(at, mode="clip") * ((first <= at) & (at < stop))
            keys[:, column] = keys[:, column] * 0x2545F4914F6CDD1D + value
    return keys & ((1 << _KEY_BITS) - 1)


@dataclass(frozen=True)
class Tagger:
    labels: list[str]
    keys: np.ndarray  # the known features, sorted, then one above all
    weights: csr_array  # (keys, labels)
    transitions: np.ndarray

    @classmethod
    def train(cls, keys: np.ndarray, labels: Text, name: str, progress: Progress) -> "Tagger":
        try:
            import pycrfsuite
        except ImportError:
            raise InputError(
                "training needs python-crfsuite. Install the extra: pip install '.[chunk]'."
            ) from None
        size = len(labels.words)
        if size > MAX_LABELS:
            raise InputError(f"there are {size:,} labels, over {MAX_LABELS}. Check the columns.")

        class Trainer(pycrfsuite.Trainer):
            def message(self, message: str) -> None:
                if self.logparser.feed(message) == "iteration":
                    done = self.logparser.last_iteration["num"]
                    progress(name, min(done, _ITERATIONS - 1), _ITERATIONS)

        known, numbers = np.unique(keys, return_inverse=True)
        options = {"c1": _L1, "c2": _L2, "max_iterations": _ITERATIONS}
        trainer = Trainer("lbfgs", options | {"feature.possible_transitions": True})
        cuts = labels.offsets[1:-1]
        for rows, tags in zip(np.split(numbers, cuts), np.split(labels.tokens, cuts), strict=True):
            trainer.append(rows.astype(str).tolist(), tags.astype(str).tolist())
        with tempfile.TemporaryDirectory(prefix="itg-") as folder:
            trainer.train(str(Path(folder, "crf")))
            with pycrfsuite.Tagger().open(str(Path(folder, "crf"))) as tagger:
                learnt = tagger.info()
        progress(name, _ITERATIONS, _ITERATIONS)
        weights = _matrix(learnt.state_features, (len(known) + 1, size))
        used = np.append(np.flatnonzero(np.diff(weights.indptr)), len(known))
        transitions = _matrix(learnt.transitions, (size, size)).toarray()
        return cls(labels.words, np.append(known, 1 << _KEY_BITS)[used], weights[used], transitions)

    def tag(self, keys: np.ndarray, offsets: np.ndarray) -> Text:
        rows = np.searchsorted(self.keys, keys)
        found = self.keys[rows] == keys
        entries = np.ones(found.sum(), np.float32), rows[found], offsets_of(found.sum(1))
        scores = (csr_array(entries, shape=(len(keys), len(self.keys))) @ self.weights).toarray()
        return Text(self.labels, viterbi(scores, self.transitions, offsets), offsets)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Tagger":
        labels = expect_words(state["labels"])
        keys = state["keys"]
        size = len(labels)
        bounds = {"least": -1e6, "most": 1e6}
        if not size or not all(labels) or keys[-1] != 1 << _KEY_BITS or (np.diff(keys) <= 0).any():
            raise ValueError("not a tagger")
        return cls(
            labels,
            expect(keys, np.int64, len(keys)),
            expect(csr_array(state["weights"]), np.float32, len(keys), size, **bounds),
            expect(state["transitions"], np.float32, size, size, **bounds),
        )


def _matrix(weights: Mapping[tuple[str, str], float], shape: tuple[int, int]) -> csr_array:
    places = np.array(list(weights), np.int64).reshape(-1, 2)
    return csr_array((np.array(list(weights.values()), np.float32), tuple(places.T)), shape=shape)
