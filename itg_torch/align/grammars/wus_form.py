"""Parsing a batch's short pairs with `SITG`, `LITG` or `BLITG`, under brackets and pruning."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from itg_torch.align.statistical.shards import Batch, Side
from itg_torch.align.statistical.stage import Tables
from itg_torch.chart import grammars
from itg_torch.chart.core import host
from itg_torch.chart.core.shift_reduce import LEAF, RULE, S, T, U, V
from itg_torch.chart.forest.buckets import Bucket, padded_buckets
from itg_torch.chart.forest.guided_kernel import IN_TREE
from itg_torch.chart.labelled.distribution import best_derivations, under_tic_tac_toe
from itg_torch.corpus.brackets import compatible_spans
from itg_torch.runtime.torch_threads import one_thread

_BUCKET_WORD_PAIRS = 1 << 15  # of link matrices: 52 pairs of 25 words
_CPU_MEMORY = 1 << 31  # for each thread's charts


class Job(NamedTuple):
    """What to parse with, and what is wanted."""

    grammar: str  # the distribution's name
    weigh: Callable[[Bucket], Tables]  # probabilities
    odds: np.ndarray  # by word pair, for pruning: each link's weight over that of null
    beam: float  # of tic-tac-toe pruning; 0 prunes nothing
    length: int  # a pair may have as many compatible cells as so many words a side have
    device: str | None
    wants_counts: bool
    wants_trees: bool
    unpruned_length: int = 0  # a pair up to so long, left no parse by pruning, is parsed without


class Parsed(NamedTuple):
    bucket: Bucket
    log_z: np.ndarray | None  # (pairs,), -inf where there is no parse
    counts: Tables | None
    trees: dict[int, np.ndarray]  # by pair: (nodes, 6) in post-order; an empty span is [0, 0)


def _spans(side: Side, pairs: np.ndarray) -> np.ndarray:
    """Mask (pairs, words + 1, words + 1) the spans that cross no bracket."""
    return compatible_spans(side.padded(side.all_limits, pairs))


def _span_counts(side: Side) -> np.ndarray:
    if side.limits is None:
        return side.lengths * (side.lengths + 1) // 2
    sentences = np.split(side.limits, side.offsets[1:-1])
    return np.array([np.triu(compatible_spans(limits), 1).sum() for limits in sentences])


def _trees(nodes: np.ndarray, pairs: np.ndarray) -> dict[int, np.ndarray]:
    for start, stop in ((S, T), (U, V)):
        nodes[..., start : stop + 1] *= (nodes[..., start] < nodes[..., stop])[..., None]
    sizes = (nodes[..., RULE] >= 0).sum(1)
    each = zip(pairs.tolist(), nodes, sizes, strict=True)
    return {pair: rows[:size][::-1].copy() for pair, rows, size in each if size}


@torch.inference_mode(False)
@torch.enable_grad()
def _parse(batch: Batch, bucket: Bucket, job: Job) -> Parsed:
    device = torch.device(job.device or "cpu")
    leaf, binary, root = scores = [
        host.send(table, device).log().requires_grad_(job.wants_counts)
        for table in job.weigh(bucket)
    ]
    source_spans, target_spans = (
        None if side.limits is None else host.send(_spans(side, bucket.pairs), device)
        for side in batch.sides
    )
    lengths = host.send(bucket.lengths, device)
    dist = getattr(grammars, job.grammar)(
        leaf[:, :-1, :-1],
        leaf[:, :-1, -1],
        leaf[:, -1, :-1],
        straight=binary[0],
        inverted=binary[1],
        root=root,
        source_spans=source_spans,
        target_spans=target_spans,
        source_lengths=lengths[:, 0],
        target_lengths=lengths[:, 1],
        backend="cpu" if job.device is None else "tensor",
        max_memory=_CPU_MEMORY if device.type == "cpu" else None,
        validate_args=False,
    )
    dist = under_tic_tac_toe(dist, host.send(bucket.padded(job.odds), device), job.beam)
    log_z = counts = None
    if job.wants_counts:
        total = dist.log_partition
        counts = Tables._make(map(host.read, torch.autograd.grad(total.sum(), scores)))
        log_z = host.read(total.detach())
    trees = _trees(host.read(best_derivations(dist)), bucket.pairs) if job.wants_trees else {}
    return Parsed(bucket, log_z, counts, trees)


def _within_memory(batch: Batch, bucket: Bucket, job: Job) -> list[Parsed]:
    """Parse a bucket, halving it until it fits. A single pair that does not fit is left out."""
    try:
        with one_thread():
            return [_parse(batch, bucket, job)]
    except MemoryError:
        halves = np.array_split(bucket.pairs, 2) if len(bucket.pairs) > 1 else []
    parts = (Bucket.of(batch.shapes, half) for half in halves)
    return [parsed for part in parts for parsed in _within_memory(batch, part, job)]


def parse(batch: Batch, job: Job) -> Iterator[Parsed]:
    """Parse the pairs that are short enough, in buckets of like lengths."""
    source, target = map(_span_counts, batch.sides)
    short = np.flatnonzero(source * target <= (job.length * (job.length + 1) // 2) ** 2)
    for bucket in padded_buckets(batch.shapes, short, _BUCKET_WORD_PAIRS):
        for parsed in _within_memory(batch, bucket, job):
            yield parsed
            if job.beam and parsed.log_z is not None:
                is_short = parsed.bucket.lengths.max(1) <= job.unpruned_length
                if len(lost := parsed.bucket.pairs[is_short & (parsed.log_z == -np.inf)]):
                    again = Bucket.of(batch.shapes, lost)
                    yield from _within_memory(batch, again, job._replace(beam=0.0))


def mark_leaves(trees: dict[int, np.ndarray], shapes: np.ndarray, marks: np.ndarray) -> None:
    """Make each derivation's links the only marks of its pair."""
    for pair, nodes in trees.items():
        first, n, m = shapes[pair]
        rule, s, t, u, v, _ = nodes.T
        marks[first : first + n * m] = 0
        marks[(first + s * m + u)[(rule == LEAF) & (t > s) & (v > u)]] = IN_TREE
