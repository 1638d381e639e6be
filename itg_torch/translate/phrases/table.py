"""A phrase table, ready for a decoder."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.formats.moses import (
    BARS,
    MAX_READ,
    PAIR_COUNT,
    Entries,
    as_keys,
    escape,
    floored_log,
)
from itg_torch.runtime.archive import expect, expect_words
from itg_torch.runtime.errors import InputError
from itg_torch.search import lattices

_MAX_MATCHES = 1 << 20
_ORIENTATION_PRIOR = 1.0  # the weight, in counts, of all phrases' orientations


def _best_of_each_source(entries: Entries, limit: int) -> Entries:
    keys = as_keys(entries.source)
    starts = np.searchsorted(keys, keys)
    priority = np.log(np.maximum(entries.scores, 1e-40)) @ [0.5, 0.25, 1, 0.25]
    order = np.lexsort((-priority, starts))
    return entries.where(np.sort(order[np.arange(len(order)) - starts < limit]))


@dataclass(frozen=True)
class PhraseTable:
    words: list[str]
    source: np.ndarray  # as in `Entries`
    target: np.ndarray
    masks: np.ndarray
    features: np.ndarray  # (entries, scores + 1) the log of each score, and 1 over the pair's count
    orientations: np.ndarray  # (entries, 8) log-probabilities of orientations
    straight: np.ndarray  # (1,) the fraction of phrases that follow their predecessor in the source

    @classmethod
    def of(cls, parts: Iterable[Entries], limit: int | None = None) -> "PhraseTable":
        """Build a table from sorted parts, keeping up to `limit` likely targets of each source
        phrase.
        """
        kept = [part if limit is None else _best_of_each_source(part, limit) for part in parts]
        if not kept:
            raise InputError("the text gives no phrase pairs. Give more parallel text.")
        source, target, masks, scores, counts, orientations = map(
            np.concatenate, list(zip(*kept, strict=True))[1:]
        )
        overall = orientations.sum(0, dtype=np.float64).reshape(2, 4) + 1
        overall /= overall.sum(1, keepdims=True)
        orientations = np.log(
            (orientations + _ORIENTATION_PRIOR * overall.ravel())
            / (orientations[:, :4].sum(1, keepdims=True) + _ORIENTATION_PRIOR)
        )
        features = np.column_stack([floored_log(scores), 1 / np.maximum(counts[:, PAIR_COUNT], 1)])
        numbers = (
            features.astype(np.float32),
            orientations.astype(np.float32),
            overall[:1, :2].sum(1),
        )
        return cls(kept[0].words, source, target, masks, *numbers)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words)}

    @cached_property
    def _keys(self) -> np.ndarray:
        return as_keys(self.source)

    @property
    def pad(self) -> int:
        return self._numbers[BARS]

    def numbers(self, words: Iterable[str]) -> np.ndarray:
        """Number words. One that the table lacks gets the table's size plus its position."""
        size = len(self.words)
        return np.array(
            [self._numbers.get(escape(word), size + at) for at, word in enumerate(words)], np.int64
        )

    def matches(self, lattice: Lattice, numbers: np.ndarray) -> np.ndarray:
        """Find the paths of a lattice that spell a source phrase, as (paths, longest) arcs padded
        with -1.
        """
        graph = lattice.first_arcs, lattice.stop, numbers
        paths = lattices.matches(self.source, self.pad, *graph, _MAX_MATCHES)
        if len(paths) > _MAX_MATCHES:
            raise InputError(f"a lattice matches over {_MAX_MATCHES:,} phrases. Prune it.")
        return paths

    def look_up(self, phrases: np.ndarray) -> np.ndarray:
        """Return the (phrases, 2) range of entries of each padded source phrase."""
        keys = as_keys(phrases)
        first, stop = (self._keys.searchsorted(keys, side) for side in ("left", "right"))
        return np.column_stack([first, np.maximum(first, stop)])  # a stored table may be unsorted

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        state["turns"] = state.pop("orientations")  # their name in stored files
        return state

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "PhraseTable":
        words = expect_words(state["words"])
        (size, longest) = state["source"].shape
        if BARS not in words or not 0 < longest <= MAX_READ:
            raise ValueError("not a phrase table")
        source, target = (
            expect(state[k], np.int32, size, longest, most=len(words) - 1)
            for k in ("source", "target")
        )
        return cls(
            words,
            source,
            target,
            expect(state["masks"], np.int32, size, longest),
            expect(
                state["features"],
                np.float32,
                size,
                max(state["features"].shape[-1], 2),
                least=-1e3,
                most=1e3,
            ),
            expect(state["turns"], np.float32, size, 8, least=-1e3, most=1),
            expect(state["straight"], np.float64, 1, least=1e-15, most=1 - 1e-15),
        )
