"""Trains a neural SITG with 8 nonterminals by gradient descent, and compares its links with EM's.

Rules and translations are softmaxes over embeddings, and the loss is minus `SITG`'s log-partition.
Both learners start from Model 1 and see no links. They take the pairs of up to `--longest` words.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from itg_torch import SITG, Aligner

NAMES, WIDTH, BEAM, BATCH = list("SABCDEFG"), 128, 4, 32
Pair = tuple[list[str], list[str]]


class Batch(NamedTuple):
    numbers: list[int]  # of its pairs
    source: Tensor  # (batch, n) words, padded with 0
    target: Tensor


def batches(pairs: list[Pair], words: list[dict[str, int]]) -> list[Batch]:
    def padded(some: list[int], side: int) -> Tensor:
        rows = [torch.tensor([words[side][word] for word in pairs[at][side]]) for at in some]
        return pad_sequence(rows, batch_first=True)

    order = sorted(range(len(pairs)), key=lambda at: max(map(len, pairs[at])))
    groups = (order[first : first + BATCH] for first in range(0, len(order), BATCH))
    return [Batch(some, padded(some, 0), padded(some, 1)) for some in groups]


class Grammar(nn.Module):
    """p(A -> x/y) = p(A links) p(x | A) p(y | x), and likewise for the unaligned words."""

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        self.nonterminals = nn.Parameter(torch.randn(len(NAMES), WIDTH))
        self.rules = nn.Linear(WIDTH, 2 * len(NAMES) ** 2)
        self.kinds = nn.Linear(WIDTH, 5)  # straight, inverted, x/y, x/ε and ε/y
        self.kinds.bias.data = torch.tensor([0.45, 0.05, 0.4, 0.05, 0.05]).log()
        self.linked, self.source_only, self.target_only = (
            nn.Linear(WIDTH, sizes[side]) for side in (0, 0, 1)
        )
        self.source = nn.Embedding(sizes[0], WIDTH)
        self.translations = nn.Linear(WIDTH, sizes[1])

    def translation(self, batch: Batch) -> Tensor:
        """(batch, n, m) log p(y | x)."""
        words, places = batch.source.unique(return_inverse=True)
        table = self.translations(self.source(words) / 8).log_softmax(1)
        return table[places[:, :, None], batch.target[:, None]]

    def model1(self, batch: Batch) -> Tensor:
        """(batch,) the log-likelihood of the target, but for a constant."""
        links = self.translation(batch).masked_fill(batch.source[:, :, None] == 0, -torch.inf)
        return (links.logsumexp(1) * (batch.target > 0)).sum(1)

    def forward(self, batch: Batch) -> SITG:
        vectors = self.nonterminals / 4
        kinds = self.kinds(vectors).log_softmax(1).T
        binary = (
            self.rules(4 * vectors).view(len(NAMES), 2, -1).log_softmax(2) + kinds[:2].T[..., None]
        )
        straight, inverted = binary.unflatten(2, (len(NAMES), len(NAMES))).unbind(1)
        linked = self.linked(vectors).log_softmax(1).T[batch.source] + kinds[2]
        return SITG(
            self.translation(batch)[..., None] + linked[:, :, None],
            self.source_only(vectors).log_softmax(1).T[batch.source] + kinds[3],
            self.target_only(vectors).log_softmax(1).T[batch.target] + kinds[4],
            straight=straight,
            inverted=inverted,
            root=torch.eye(len(NAMES))[0].log(),
            source_lengths=(batch.source > 0).sum(1),
            target_lengths=(batch.target > 0).sum(1),
            beam=BEAM,
        )


def by_gradient(pairs: list[Pair], tested: int, epochs: int) -> list[list[tuple[int, int]]]:
    """The links of the first pairs."""
    words = [
        {word: number for number, word in enumerate(sorted({w for s in side for w in s}), 1)}
        for side in zip(*pairs, strict=True)
    ]
    grammar = Grammar([len(side) + 1 for side in words])
    optimiser = torch.optim.Adam(grammar.parameters(), 0.02)
    training = batches(pairs, words)
    for epoch in range(2 * epochs):
        total = 0.0
        for batch in map(training.__getitem__, torch.randperm(len(training))):
            likelihood = grammar.model1(batch) if epoch < epochs else grammar(batch).log_partition
            optimiser.zero_grad()
            (-likelihood.mean()).backward()
            optimiser.step()
            total += likelihood.sum().item()
        print(f"{'Model 1' if epoch < epochs else 'SITG'}: {total / len(pairs):.2f} nats a pair")
    links = {}
    for batch in batches(pairs[:tested], words):
        links.update(zip(batch.numbers, (tree.links for tree in grammar(batch).trees), strict=True))
    return [links[number] for number in range(tested)]


def by_em(pairs: list[Pair], tested: int, epochs: int) -> list[list[tuple[int, int]]]:
    plain = {"stems": [], "backoff": 0.1, "spelling": 0.0, "leave_out": 0.0}
    config = {"model": "general", "lexicon": plain, "sitg": {"iterations": 0}}
    config["grammar"] = {"names": NAMES, "iterations": epochs}
    return [result.links for result in Aligner.train(pairs, config).align(pairs[:tested])]


def error_rate(found: list[list[tuple[int, int]]], gold: list[str]) -> float:
    """In a line of gold, i-j is a sure link and i?j a possible one."""
    right = size = 0
    for links, line in zip(found, gold, strict=True):
        predicted = {f"{i}-{j}" for i, j in links}
        sure = {link for link in line.split() if "-" in link}
        right += len(predicted & sure) + len(predicted & set(line.replace("?", "-").split()))
        size += len(predicted) + len(sure)
    return 100 - 100 * right / size


def read(source: Path, target: Path) -> list[Pair]:
    sides = (path.read_text(encoding="utf-8").lower().splitlines() for path in (source, target))
    return [(a.split(), b.split()) for a, b in zip(*sides, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, nargs=2, help="source and target, tokenised")
    parser.add_argument("--gold", type=Path, nargs=3, required=True, help="source, target, links")
    parser.add_argument("--longest", type=int, default=15)
    parser.add_argument("--epochs", type=int, default=5, help="of Model 1, and of the grammar")
    options = parser.parse_args()

    def fits(pair: Pair) -> bool:
        return all(0 < len(side) <= options.longest for side in pair)

    lines = options.gold[2].read_text(encoding="utf-8").splitlines()
    gold = [(x, line) for x, line in zip(read(*options.gold[:2]), lines, strict=True) if fits(x)]
    pairs = [pair for pair, _ in gold] + list(filter(fits, read(*options.text)))
    print(f"{len(pairs):,} pairs, of which {len(gold):,} have gold links")
    torch.manual_seed(0)
    for name, learn in (("gradient descent", by_gradient), ("EM", by_em)):
        found = learn(pairs, len(gold), options.epochs)
        print(f"AER by {name}: {error_rate(found, [line for _, line in gold]):.1f}")


if __name__ == "__main__":
    main()
