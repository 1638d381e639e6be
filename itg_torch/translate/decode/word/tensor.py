"""Exact ITG decoding with hooks under a bigram or trigram model, as batched tensor operations.

A hook has the language model's scores across one of its boundaries already in it (Huang, Zhang and
Gildea 2005; Zhang and Gildea 2006a, section 4.2 and Figure 3). Here, unlike there, every item is
kept as its hook, on the left: a matrix from the state before it to the state after it. Joining two
is then one max-plus product, and decoding takes O(n^3 q^3) for q states.

A span's *rows* are the states of the words outside it, counted round from its end, and its
*columns* are its own states. Spans of one width are padded alike; a column of padding is -inf.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import host
from itg_torch.chart.core.scores import NEVER, runs
from itg_torch.chart.core.semirings import Tropical
from itg_torch.chart.core.traceback import Stack
from itg_torch.runtime.errors import InputError
from itg_torch.translate.decode.word.sentence import Found, Sentence
from itg_torch.translate.decode.word.states import Moves, moves_of

MAX_ENTRIES = 1 << 29  # in one sentence's chart, at 8 bytes each
_BATCH_ENTRIES = 1 << 24


class _Spans(NamedTuple):
    """The spans of one width that are the left, or the right, children of wider ones."""

    hooks: Tensor  # (batch, spans, rows, columns)
    first: Tensor  # (batch, spans, 1) its first state
    end: Tensor  # the state after its last
    deletion: Tensor  # (batch, spans, 1, 1) the score of deleting it


def _shapes(offsets: np.ndarray) -> np.ndarray:
    """Count the spans, rows and columns of each width, as (words, 3), from (batch, words + 1)
    offsets.
    """
    owned = [offsets[:, width:] - offsets[:, :-width] for width in range(1, offsets.shape[1])]
    states = offsets[:, -1:] + 1
    return np.array([(x.shape[1], (states - x).max(), max(x.max(), 1)) for x in owned])


def _leaves(sentence: Sentence, moves: Moves, out: np.ndarray) -> None:
    """Fill in the (words, rows, columns) hooks of single words."""
    position = sentence.options.position[moves.options]
    first, end = moves.offsets[position], moves.offsets[position + 1]
    state = np.arange(len(moves.final))[:, None]
    outside = (state < first) | (end <= state)
    place = np.broadcast_arrays(position, (state - end) % len(state), moves.destination - first)
    np.maximum.at(out, tuple(index[outside] for index in place), moves.score[outside])


class _Chart:
    """The hooks of every span with words, for sentences of one length."""

    def __init__(self, sentences: Sequence[Sentence], moves: Sequence[Moves], device: str) -> None:
        offsets = np.stack([each.offsets for each in moves])
        shapes = _shapes(offsets)
        sizes = len(moves) * shapes.prod(1)
        self.words = len(shapes)
        self.offsets = host.send(offsets, device)
        self.states = self.offsets[:, -1] + 1
        final = np.full((len(moves), offsets.max() + 1), NEVER)
        final[np.arange(final.shape[1]) <= offsets[:, -1:]] = np.hstack([x.final for x in moves])
        self.final = host.send(final, device)
        self.deletion = runs(host.send(np.stack([each.deletion for each in moves]), device))
        self.rules = host.send(np.array([each.options[-2:] for each in sentences]), device)
        self._layout = host.send(np.column_stack([sizes.cumsum() - sizes, shapes]), device)
        self._flat = self.final.new_full((int(sizes.sum()),), NEVER)
        parts = zip(self._flat.split(sizes.tolist()), shapes.tolist(), strict=True)
        self._hooks = dict(enumerate((part.view(-1, *shape) for part, shape in parts), 1))
        leaves = np.full(self._hooks[1].shape, NEVER)
        for each in zip(sentences, moves, leaves, strict=True):
            _leaves(*each)
        self._hooks[1].copy_(host.send(leaves, device))
        for width in range(2, self.words + 1):
            for split in range(1, width):
                self._combine(width, split)

    def count(self, size: int) -> Tensor:
        return torch.arange(size, device=self.offsets.device)

    def _spans(self, width: int, start: int, spans: int) -> _Spans:
        some = slice(start, start + spans)
        return _Spans(
            self._hooks[width][:, some],
            self.offsets[:, some, None],
            self.offsets[:, width:][:, some, None],
            self.deletion.diagonal(width, 1, 2)[:, some, None, None],
        )

    def _rows(self, of: _Spans, first: Tensor, size: int) -> Tensor:
        """Gather the rows of `size` states, starting from the state `first`."""
        row = (first - of.end + self.count(size)) % self.states[:, None, None]
        row = row.clamp(max=of.hooks.shape[2] - 1)
        return of.hooks.gather(2, row[..., None].expand(-1, -1, -1, of.hooks.shape[3]))

    def _combine(self, width: int, split: int) -> None:
        _, spans, rows, columns = self._hooks[width].shape
        parent = self._spans(width, 0, spans)
        children = self._spans(split, 0, spans), self._spans(width - split, split, spans)
        entered = [self._rows(child, parent.end, rows) for child in children]
        for inverted in range(2):
            earlier, later = children[inverted], children[1 - inverted]
            following = self._rows(later, earlier.first, earlier.hooks.shape[3])
            factors = (x.flatten(0, 1)[None] for x in (entered[inverted], following))
            joined = Tropical().product(*factors).view_as(entered[1 - inverted])
            joined += self.rules[:, inverted, None, None, None]
            best = torch.maximum(joined, entered[1 - inverted] + earlier.deletion)
            column = (later.first - parent.first + self.count(best.shape[3])).clamp(max=columns - 1)
            parent.hooks.scatter_reduce_(3, column[:, :, None].expand_as(best), best, "amax")

    def hook(self, span: Sequence[Tensor], before: Tensor, after: Tensor) -> Tensor:
        """Look up the score of a span between two states. All broadcast to (batch, ., .)."""
        start, stop = span
        sentence = self.count(len(self.offsets))[:, None, None]
        first, end = self.offsets[sentence, start], self.offsets[sentence, stop]
        states = self.states[sentence]
        base, spans, rows, columns = self._layout[stop - start - 1].unbind(-1)
        row = (before - end) % states
        place = base + ((sentence * spans + start) * rows + row) * columns + after - first
        exists = (first <= after) & (after < end) & (row < states - end + first) & (before < states)
        return torch.where(exists, self._flat[place * exists], NEVER)


def _traceback(chart: _Chart) -> tuple[Tensor, Tensor]:
    """Return the (batch,) best scores, and (batch, steps) the states on their paths, padded with
    -1.
    """
    n = chart.words
    state = chart.count(chart.final.shape[1])
    opening = chart.states - 1
    zero = torch.zeros_like(opening)
    start = zero[:, None, None]
    whole = chart.hook((start, start + n), opening[:, None, None], state)[:, 0]
    best, closing = (whole + chart.final).max(1)
    nothing = chart.deletion[:, 0, n] + chart.final.gather(1, opening[:, None])[:, 0]
    stack = Stack(opening[:, None], 1, n + 1, 4)
    stack.push((zero, zero + n, opening, closing), (best > nothing)[None])
    sentence = chart.count(len(opening))
    inverted = (chart.count(2 * n) % 2)[:, None]
    passed = []
    for _ in range(2 * n - 1):
        fields, active = stack.pop()
        start, stop, before, after = (field[0, :, None, None] for field in fields)
        is_leaf = fields[1] - fields[0] == 1
        passed.append(torch.where(active & is_leaf, fields[3], -1)[0])
        # By split and orientation. A split outside the span leaves one child no words.
        split = chart.count(2 * n)[:, None] // 2
        split = torch.minimum(torch.maximum(split, start), stop)
        left, right = torch.broadcast_tensors(start, split), torch.broadcast_tensors(split, stop)
        earlier = [torch.where(inverted > 0, b, a) for a, b in zip(left, right, strict=True)]
        later = [torch.where(inverted > 0, a, b) for a, b in zip(left, right, strict=True)]
        joined = chart.hook(earlier, before, state) + chart.hook(later, state, after)
        joined += chart.rules[:, inverted]
        alone = chart.hook(later, before, after) + chart.deletion[sentence[:, None, None], *earlier]
        alone = alone.masked_fill(earlier[0] == earlier[1], NEVER)
        index = torch.cat([alone, joined], 2).flatten(1).argmax(1)
        way, middle = index // (len(state) + 1), index % (len(state) + 1) - 1
        earlier, later = ([x[sentence, way, 0] for x in span] for span in (earlier, later))
        is_binary = active & ~is_leaf
        stack.push((*later, torch.where(middle < 0, fields[2], middle), fields[3]), is_binary)
        stack.push((*earlier, fields[2], middle), is_binary & (middle >= 0))
    return torch.maximum(best, nothing), torch.stack(passed, 1)


def _found(sentence: Sentence, moves: Moves, score: float, passed: np.ndarray) -> Found:
    after = passed[passed >= 0].astype(np.int64)
    before = np.append(len(moves.final) - 1, after)[:-1]
    fitting = np.where(moves.destination[before] == after[:, None], moves.score[before], NEVER)
    chosen = moves.options[fitting.argmax(1)].tolist() if len(after) else []
    owned = np.triu(moves.offsets - moves.offsets[:, None])
    terms = 2 * ((owned @ owned) * (len(moves.final) - owned)).sum()
    return Found([sentence.choices[option] for option in chosen], score, int(terms))


def _batches(moves: Sequence[Moves]) -> Iterator[list[int]]:
    """Group the sentences that have the same length and charts of similar size."""
    entries = [int(_shapes(each.offsets[None]).prod(1).sum()) for each in moves]
    batch: list[int] = []
    for number in sorted(range(len(moves)), key=lambda at: (len(moves[at].deletion), entries[at])):
        words = len(moves[number].deletion)
        if entries[number] > MAX_ENTRIES:
            raise InputError(
                f"the tensor search needs {8 * entries[number] / 2**30:.1f} GB for a sentence of"
                f" {words} words. Use astar with a beam, or lower the setting 'piece'."
            )
        is_full = (len(batch) + 1) * entries[number] > _BATCH_ENTRIES
        if batch and (is_full or words != len(moves[batch[0]].deletion)):
            yield batch
            batch = []
        batch.append(number)
    if batch:
        yield batch


def search(sentences: Sequence[Sentence], device: str = "cpu") -> list[Found]:
    """Find the best translation of each sentence. It waits for the device once a batch."""
    moves = list(map(moves_of, sentences))
    found = {}
    for batch in _batches(moves):
        chart = _Chart([sentences[at] for at in batch], [moves[at] for at in batch], device)
        scores, passed = _traceback(chart)
        results = host.read(torch.cat([scores[:, None], passed], 1))
        for at, result in zip(batch, results, strict=True):
            found[at] = _found(sentences[at], moves[at], float(result[0]), result[1:])
    return [found[at] for at in range(len(sentences))]
