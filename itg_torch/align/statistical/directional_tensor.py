"""The reference implementations of Model 1 and the HMM, as tensors on any device.

Each states the forward recurrence, and takes posteriors and expected counts from its gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.align.statistical.batch_arrays import Sentences
from itg_torch.align.statistical.hmm_kernel import END, FAR, START, Jumps
from itg_torch.align.statistical.trellis import BACK
from itg_torch.chart.core import host
from itg_torch.chart.forest.buckets import buckets

_PADDED_WORD_PAIRS = 1 << 21


class Direction(NamedTuple):
    """A batch, seen in one direction. `align.statistical.batch_arrays` has the terms."""

    backward: int  # 1 if the source is generated
    given: np.ndarray  # (pairs + 1,) where each given sentence starts among both sides' tokens
    generated: np.ndarray
    word_pairs: np.ndarray  # (pairs + 1,) where each pair's word pairs start
    ratios: np.ndarray  # by word pair
    null_ratios: np.ndarray  # by token, the same given the null word
    classes: np.ndarray  # by token

    @classmethod
    def of(
        cls, sentences: Sentences, offsets: np.ndarray, ratios: np.ndarray, backward: int
    ) -> "Direction":
        """Take the word pairs' offsets, and their ratios in this direction."""
        given, generated = sentences.offsets[[backward, 1 - backward]]
        words = sentences.words.take(sentences.tokens)
        return cls(backward, given, generated, offsets, ratios, words["null_ratio"], words["kind"])


def padded_places(offsets: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each token's index as (pairs, longest), repeating the last as padding, and which are
    real.
    """
    lengths = (offsets[pairs + 1] - offsets[pairs])[:, None]
    positions = np.arange(lengths.max())
    return offsets[pairs, None] + np.minimum(positions, lengths - 1), positions < lengths


class _Bucket(NamedTuple):
    pairs: np.ndarray
    given: np.ndarray  # (batch, n) token indices
    generated: np.ndarray  # (batch, m)
    word_pairs: np.ndarray  # (batch, m, n)
    is_given: Tensor
    is_generated: Tensor
    ratios: Tensor  # (batch, m, n), 0 for padded given words
    null_ratios: Tensor  # (batch, m)

    def write(self, values: Tensor, by_word_pair: np.ndarray) -> None:
        real = host.read(self.is_generated[:, :, None] & self.is_given[:, None, :])
        by_word_pair[self.word_pairs[real]] = host.read(values.detach())[real]


def _padded(batch: Direction, device: str) -> Iterator[_Bucket]:
    n, m = np.diff(batch.given), np.diff(batch.generated)
    for pairs in buckets(n, m, _PADDED_WORD_PAIRS):
        given, is_given = padded_places(batch.given, pairs)
        generated, is_generated = padded_places(batch.generated, pairs)
        i, j = (given - given[:, :1])[:, None, :], (generated - generated[:, :1])[:, :, None]
        within = j * n[pairs, None, None] + i if batch.backward else i * m[pairs, None, None] + j
        word_pairs = batch.word_pairs[pairs, None, None] + within
        ratios = batch.ratios[word_pairs] * is_given[:, None, :]
        arrays = (is_given, is_generated, ratios, batch.null_ratios[generated])
        yield _Bucket(pairs, given, generated, word_pairs, *(host.send(x, device) for x in arrays))


def model1(
    batch: Direction, null: float, posterior: np.ndarray, log_ratio: np.ndarray, device: str
) -> None:
    """Write one direction's posteriors, and add each pair's log-likelihood ratio."""
    for bucket in _padded(batch, device):
        links = bucket.ratios * (1 - null) / bucket.is_given.sum(1)[:, None, None]
        total = links.sum(2) + null * bucket.null_ratios
        bucket.write(links / total[..., None], posterior)
        log_ratio[bucket.pairs] += host.read((total.log() * bucket.is_generated).sum(1))


def hmm_log_ratio(
    emit: Tensor,
    null: Tensor,
    jump: Tensor,
    ends: Tensor,
    stay: Tensor,
    stay_in_total: Tensor,
    is_given: Tensor,
    is_generated: Tensor,
) -> Tensor:
    """Run the forward algorithm. Totals over jumps are held constant, so gradients are counts.

    Args:
        emit: (batch, m, n) weight of linking.
        null: (batch, m) weight of null.
        jump: (batch, m, 17) weights of the near jumps to each generated word, and of a far one.
        ends: (batch, 2, 17) likewise into and out of the sentence.
        stay: (batch, n) factor on jump 0.
        stay_in_total: the same again, the only thing in the totals that has a gradient.
        is_given: (batch, n) False for padding.
        is_generated: (batch, m) likewise.

    Returns:
        (batch,) log-likelihood ratios.
    """
    real = is_given.to(emit.dtype)
    n = is_given.sum(1, keepdim=True)
    place = torch.arange(real.shape[1], device=real.device)

    def over(sums: Tensor, weights: Tensor, before: int) -> Tensor:
        """Sum `sums[i + d - before] * weights[d]` for near d, with the far weight elsewhere."""
        near = pad(sums, (before, FAR - 1 - before)).unfold(1, FAR, 1)
        far = sums.sum(1, keepdim=True) - near.sum(2)
        return (near * weights[:, None, :FAR]).sum(2) + far * weights[:, FAR:]

    entering = ends[:, 0, (BACK + place + 1).clamp(max=FAR)] * real
    leaving = ends[:, 1].gather(1, (BACK + n - place).clamp(0, FAR)) * real
    state = entering / entering.sum(1, keepdim=True).detach()
    total = real.new_zeros(())
    for j, (weights, emission) in enumerate(zip(jump.unbind(1), emit.unbind(1), strict=True)):
        arriving = state
        if j:
            fixed = weights.detach()
            still = weights[:, BACK, None]
            moving = state / (over(real, fixed, BACK) + still.detach() * (stay_in_total - 1))
            flipped = torch.cat([weights[:, :FAR].flip(1), weights[:, FAR:]], 1)
            arriving = over(moving, flipped, FAR - 1 - BACK) + still * (stay - 1) * moving
        after = arriving * emission + state * null[:, j, None]
        after = torch.where(is_generated[:, j, None], after, state)
        scale = after.sum(1, keepdim=True).detach()
        state = after / scale
        total = total + scale.log()[:, 0]
    return total + ((state * leaving).sum(1) * n[:, 0] / leaving.sum(1).detach()).log()


@torch.inference_mode(False)
@torch.enable_grad()
def hmm(
    batch: Direction,
    jumps: Jumps,
    posterior: np.ndarray,
    log_ratio: np.ndarray,
    counts: Jumps,
    device: str,
) -> None:
    """Do as `model1` for the HMM, and add its expected counts."""

    def on_device(array: np.ndarray) -> Tensor:
        return host.send(array.astype(np.float64), device)

    for bucket in _padded(batch, device):
        given, generated = batch.classes[bucket.given], batch.classes[bucket.generated]
        null = on_device(jumps.null[generated])
        ends = np.tile([START, END], (len(given), 1))
        weights = [
            bucket.ratios * (1 - null[..., None]),
            bucket.null_ratios * null,
            *map(on_device, (jumps.jump[generated], jumps.jump[ends], *[jumps.stay[given]] * 2)),
        ]
        weights = [weight.requires_grad_() for weight in weights]
        total = hmm_log_ratio(*weights, bucket.is_given, bucket.is_generated)  # type: ignore[call-arg]
        gradients = torch.autograd.grad(total.sum(), weights, materialize_grads=True)
        links, *rest = (weight.detach() * s for weight, s in zip(weights, gradients, strict=True))
        nulls, by_jump, by_end, stays, _ = map(host.read, rest)
        bucket.write(links, posterior)
        log_ratio[bucket.pairs] += host.read(total.detach())
        words = host.read(bucket.is_generated)
        np.add.at(counts.jump, generated, by_jump)
        np.add.at(counts.jump, ends, by_end)
        np.add.at(counts.null, generated, np.stack([nulls, words], -1))
        np.add.at(counts.stay, given, np.stack([stays, -host.read(gradients[-1])], -1))
