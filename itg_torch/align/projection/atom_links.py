"""A pair's links, restated between the atoms of its sentences, in memory linear in their number."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from itg_torch.align.projection.atoms import Atoms
from itg_torch.runtime.arrays import runs


class Aligned(Protocol):
    """What projection reads of an `Alignment`."""

    @property
    def source(self) -> list[str]: ...
    @property
    def target(self) -> list[str]: ...
    @property
    def links(self) -> list[tuple[int, int]]: ...
    @property
    def _cells(self) -> tuple[np.ndarray, np.ndarray] | None: ...
    @property
    def _leaves(self) -> list[tuple[int, int]]: ...
    def _text(self, side: int) -> str: ...


class Weights(NamedTuple):
    """Three weights for each target atom."""

    posterior: np.ndarray
    link: np.ndarray  # 1 for a link that the aligner chose
    leaf: np.ndarray  # 1 for one of those that is a leaf of the tree


def _same_placeholders(source: Atoms, target: Atoms) -> list[tuple[int, int]]:
    """Link each placeholder's or address's occurrences in the two sentences, in order."""
    places: dict[str, list[int]] = {}
    for j in np.flatnonzero(target.is_fixed)[::-1].tolist():
        places.setdefault(target.words[j], []).append(j)
    fixed = np.flatnonzero(source.is_fixed).tolist()
    return [(i, places[source.words[i]].pop()) for i in fixed if places.get(source.words[i])]


def _entries(links: Sequence[tuple[int, int]]) -> np.ndarray:
    return np.array(sorted(set(map(tuple, links))), int).reshape(-1, 2).T


def _of_tokens(pair: Aligned) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List a pair's posteriors, links and leaves as the entries of one sparse table.

    Links that come from another tool have no posteriors, and count as certain.

    Returns:
        (2, entries) the source and target tokens; each entry's field of `Weights`; and its value.
    """
    links, leaves = _entries(pair.links), _entries(pair._leaves)
    likely, posteriors = links, np.ones(links.shape[1])
    if pair._cells is not None and pair._cells[1].any():
        likely, posteriors = np.stack(np.divmod(pair._cells[0], len(pair.target))), pair._cells[1]
    by_kind = likely, links, leaves
    kinds = np.repeat(np.arange(len(by_kind)), [x.shape[1] for x in by_kind])
    return np.hstack(by_kind), kinds, np.append(posteriors, np.ones(len(kinds) - len(posteriors)))


class AtomLinks:
    """Each atom has the links of its tokens, but a placeholder is linked with itself alone."""

    def __init__(self, pair: Aligned, source: Atoms, target: Atoms) -> None:
        ends, kinds, sizes = _of_tokens(pair)
        same = _entries(_same_placeholders(source, target))
        for side, atoms in enumerate((source, target)):
            overlaps = atoms.overlaps
            bounds = (np.searchsorted(overlaps.token, ends[side], x) for x in ("left", "right"))
            overlap, entry = runs(*bounds)
            ends, kinds = ends[:, entry], kinds[entry]
            ends[side] = overlaps.atom[overlap]
            is_free = np.ones(len(atoms.words), bool)
            is_free[same[side]] = False
            sizes = sizes[entry] * overlaps.fraction[overlap] * is_free[ends[side]]
        self._width, count = len(target.words), len(Weights._fields)
        ends = np.hstack([ends, np.tile(same, count)])
        kinds = np.append(kinds, np.repeat(np.arange(count), same.shape[1]))
        order = np.argsort(ends[0], kind="stable")
        self._rows, self._places = ends[0, order], (kinds * self._width + ends[1])[order]
        self._sizes = np.append(sizes, np.ones(count * same.shape[1]))[order]
        self.totals = self.sums(0, len(source.words))

    def sums(self, start: int, stop: int) -> Weights:
        """Sum, for each target atom, its weights with a run of source atoms."""
        some, count = slice(*np.searchsorted(self._rows, [start, stop])), len(Weights._fields)
        sums = np.bincount(self._places[some], self._sizes[some], count * self._width)
        return Weights(*sums.reshape(count, self._width))
