"""Learns word alignment from parallel text alone, with a neural Model 1, HMM and ITG.

All three have one encoder, which scores a link by log p(target word | source word) / p(target
word). They differ only in their prior over alignments, and train for the same number of steps.

    python examples/neural_aligner.py DIR/align/hansards-enfr-10k
    torchrun --nproc-per-node 2 examples/neural_aligner.py DIR/align/hansards-enfr-10k --device cuda
"""

import argparse
import os
import random
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.nn.functional import logsigmoid

from itg_torch import ITG

WIDTH, BATCH, LONGEST, LONGEST_JUMP = 64, 32, 22, 7
PADDING, RARE = 0, 1
Pair = tuple[list[int], list[int]]


class Batch(NamedTuple):
    source: Tensor  # (batch, n) words
    target: Tensor  # (batch, m)

    @classmethod
    def of(cls, pairs: list[Pair], device: torch.device) -> "Batch":
        sides = ([torch.tensor(words) for words in side] for side in zip(*pairs, strict=True))
        return cls(*(nn.utils.rnn.pad_sequence(side, True).to(device) for side in sides))


class Model1(nn.Module):
    """A target word comes from any source word alike, or from none (Brown et al. 1993)."""

    def __init__(self, source_words: int, frequencies: Tensor) -> None:
        super().__init__()
        self.register_buffer("unigram", (frequencies / frequencies.sum()).log())
        self.embedding = nn.Embedding(source_words, WIDTH, padding_idx=PADDING)
        self.context = nn.Conv1d(WIDTH, WIDTH, 3, padding=1)
        self.output = nn.Linear(WIDTH, len(frequencies), bias=False)
        nn.init.zeros_(self.output.weight)
        self.linked = nn.Parameter(torch.ones(()))  # how much likelier a link is than none
        self.jumps = nn.Parameter(-0.5 * torch.arange(-LONGEST_JUMP - 1, LONGEST_JUMP).abs())
        self.inverted = nn.Parameter(-torch.ones(()))

    def scores(self, batch: Batch) -> Tensor:
        """Encode the source, and return (batch, n, m) log p(target | source) / p(target)."""
        words = self.embedding(batch.source)
        states = words + 0.1 * self.context(words.mT).mT.tanh()
        states = nn.functional.dropout(states, 0.2, self.training)
        translations = (self.output(states / 4) + self.unigram).log_softmax(2)
        target = batch.target[:, None].expand(-1, words.shape[1], -1)
        return translations.gather(2, target) - self.unigram[target]

    def likelihood(self, scores: Tensor, batch: Batch) -> Tensor:
        """Return (batch,) log p(target | source), less the target's unigram log-probability."""
        is_word = (batch.source != PADDING)[:, :, None]
        mean = scores.masked_fill(~is_word, -torch.inf).logsumexp(1) - is_word.sum(1).log()
        by_word = torch.logaddexp(mean + logsigmoid(self.linked), logsigmoid(-self.linked))
        return (by_word * (batch.target != PADDING)).sum(1)

    def forward(self, batch: Batch, warming_up: bool) -> Tensor:
        model = Model1 if warming_up else type(self)
        return -model.likelihood(self, self.scores(batch), batch).mean()

    def posteriors(self, batch: Batch) -> Tensor:
        """Return each link's probability, which is the gradient of the log-likelihood."""
        scores = self.scores(batch)
        return torch.autograd.grad(self.likelihood(scores, batch).sum(), scores)[0]


class HMM(Model1):
    """A link is a jump from the last one (Vogel, Ney and Tillmann 1996)."""

    def likelihood(self, scores: Tensor, batch: Batch) -> Tensor:
        place = torch.arange(-1, scores.shape[1], device=scores.device)  # -1 is before any link
        jump = (place[1:] - place[:, None]).clamp(-LONGEST_JUMP, LONGEST_JUMP) + LONGEST_JUMP
        is_padding = (batch.source == PADDING)[:, None]
        transitions = torch.where(is_padding, -torch.inf, self.jumps[jump]).softmax(2)
        state = (place == -1).to(scores).expand(len(scores), -1)
        total, linked = torch.zeros_like(state[:, 0]), self.linked.sigmoid()
        for ratios, word in zip(scores.exp().unbind(2), batch.target.T, strict=True):
            moved = nn.functional.pad((state[:, None] @ transitions)[:, 0] * ratios, (1, 0))
            state = linked * moved + (1 - linked) * state
            total = total + state.sum(1).log() * (word != PADDING)
            state = state / state.sum(1, keepdim=True)
        return total


class Grammar(Model1):
    """An alignment is any that an ITG can produce.

    The second term normalises the prior, which has a weight for links and one for inversions.
    """

    def likelihood(self, scores: Tensor, batch: Batch) -> Tensor:
        n, m = ((side != PADDING).sum(1) for side in batch)

        def log_partition(link: Tensor) -> Tensor:
            return ITG(
                link + self.linked,
                inverted=self.inverted,
                source_lengths=n,
                target_lengths=m,
                dtype=torch.float32,
            ).log_partition

        return log_partition(scores) - log_partition(torch.zeros_like(scores))


def train(model: Model1, pairs: list[Pair], epochs: int, device: torch.device) -> None:
    """Train as Model 1 for some epochs, and then as itself for as many."""
    pairs = sorted(pairs, key=lambda pair: tuple(map(len, pair)))
    batches = [pairs[first : first + BATCH] for first in range(0, len(pairs), BATCH)]
    loss, rank, ranks = model, 0, 1
    if distributed.is_initialized():
        loss = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        rank, ranks = distributed.get_rank(), distributed.get_world_size()
    optimiser = torch.optim.Adam(model.parameters(), 0.02, fused=True)
    for epoch in range(2 * epochs):
        for batch in random.sample(batches, len(batches)):
            optimiser.zero_grad()
            loss(Batch.of(batch[rank::ranks] or batch, device), epoch < epochs).backward()
            optimiser.step()
    model.eval()


def error_rate(posteriors: list[Tensor], threshold: float, gold: list[str]) -> float:
    """Compute AER. In a line of gold, i-j is a sure link and i?j a possible one."""
    right = size = 0
    for matrix, line in zip(posteriors, gold, strict=True):
        found = {f"{i}-{j}" for i, j in (matrix > threshold).nonzero().tolist()}
        sure = {link for link in line.split() if "-" in link}
        right += len(found & sure) + len(found & set(line.replace("?", "-").split()))
        size += len(found) + len(sure)
    return 100 - 100 * right / size


def read(folder: Path) -> tuple[dict[str, list[Pair]], int, Tensor]:
    """Number the words. Returns each part's pairs, the source's size and the target's counts."""
    parts, sides = ("train", "dev", "test"), []
    for side in ("src", "tgt"):
        texts = [(folder / f"{part}.{side}").read_text("utf-8").lower() for part in parts]
        counts = Counter(" ".join(texts).split())
        words = {w: at for at, w in enumerate((w for w in counts if counts[w] > 1), RARE + 1)}
        lines = [text.removesuffix("\n").split("\n") for text in texts]
        sides.append([[[words.get(w, RARE) for w in s.split()] for s in part] for part in lines])
    source, target = (torch.tensor([w for part in x for s in part for w in s]) for x in sides)
    pairs = [list(zip(*both, strict=True)) for both in zip(*sides, strict=True)]
    return dict(zip(parts, pairs, strict=True)), int(source.max()) + 1, target.bincount() + 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="has train, dev and test as .src, .tgt and .gold")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--epochs", type=int, default=3, help="of Model 1, and then of each model")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    device = torch.device(options.device)
    if "LOCAL_RANK" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    parts, source_words, frequencies = read(options.data)
    gold = {x: (options.data / f"{x}.gold").read_text().splitlines() for x in ("dev", "test")}
    pairs = [x for x in parts["train"] if all(0 < len(side) <= LONGEST for side in x)]
    for kind, name in ((Model1, "Model 1"), (HMM, "HMM"), (Grammar, "ITG")):
        rates = []
        for seed in range(options.seeds):
            random.seed(seed)
            torch.manual_seed(seed)
            model = kind(source_words, frequencies).to(device)
            train(model, pairs + parts["dev"] + parts["test"], options.epochs, device)
            dev, test = (
                [model.posteriors(Batch.of([x], device))[0] for x in parts[p]] for p in gold
            )
            best = min(range(1, 10), key=lambda tenths: error_rate(dev, tenths / 10, gold["dev"]))
            rates.append(error_rate(test, best / 10, gold["test"]))
        if os.environ.get("RANK", "0") == "0":
            mean = sum(rates) / len(rates)
            print(f"{name}: AER {mean:.1f}, from {min(rates):.1f} to {max(rates):.1f}", flush=True)
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
