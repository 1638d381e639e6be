"""Turns infix into postfix, by a latent reordering and a tagger (Wang, Lapata and Titov 2021).

Neither model is told which word moves where. Both are tested on expressions like those that they
trained on, and on ones that nest deeper and so are longer.

    python examples/arithmetic.py DIR/arithmetic
    torchrun --nproc-per-node 2 examples/arithmetic.py DIR/arithmetic --device cuda
"""

import argparse
import gzip
import os
import random
from pathlib import Path

import torch
from torch import Tensor, distributed, nn

from itg_torch.nn import ITGReordering

WORDS, PADDING = "_()+-*/0123456789", 0
BATCH, WARM_UP, TRIES = 16, 300, 3
Pair = list[list[int]]


class Reorderer(nn.Module):
    """Scores each span for keeping or swapping its two parts, reorders, and then tags each word."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(WORDS), width)
        self.reader = nn.LSTM(width, width, batch_first=True)
        self.rules = nn.Linear(width, 2)
        self.tagger = nn.Embedding.from_pretrained(torch.zeros(len(WORDS), len(WORDS)), False)

    def span_scores(self, source: Tensor) -> Tensor:
        """Read each span [s, t) from its own start, up to word t. Returns (rule, batch, s, t).

        So a span scores the same wherever it stands, and however deep.
        """
        batch, n = source.shape
        suffixes = nn.functional.pad(source, (0, n + 1)).unfold(1, n + 1, 1)
        by_width = self.rules(self.reader(self.embedding(suffixes.flatten(0, 1)))[0])
        t = torch.arange(n + 1, device=source.device)
        s = t[:, None]
        return by_width.view(batch, n + 1, n + 1, 2)[:, s, (t - s).clamp(min=0)].movedim(3, 0)

    def forward(self, source: Tensor, warming_up: bool = False) -> Tensor:
        """Return (batch, place, tag) log-probabilities."""
        is_padding = source == PADDING
        if warming_up:  # as in Model 1, each place takes any word alike
            matrix = (~is_padding / (~is_padding).sum(1, keepdim=True))[:, None]
        else:
            reordering = ITGReordering("expected" if self.training else "best")
            matrix = reordering(*self.span_scores(source), is_padding)
        tags = matrix @ (10 * self.tagger(source)).softmax(2)
        return tags.clamp(min=1e-20).log().expand(-1, source.shape[1], -1)


class Transformer(nn.Module):
    """Tags each place, with sinusoidal positions and about as many parameters."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(WORDS), width)
        layer = nn.TransformerEncoderLayer(width, 4, 64, 0.0, batch_first=True, norm_first=True)
        self.encoder = nn.TransformerEncoder(layer, 4, nn.LayerNorm(width), False)
        self.tagger = nn.Linear(width, len(WORDS))

    def forward(self, source: Tensor, warming_up: bool = False) -> Tensor:
        words = self.embedding(source)
        rates = torch.logspace(0, -2, words.shape[2] // 2, device=source.device)
        angles = torch.arange(source.shape[1], device=source.device)[:, None] * rates
        words = words + torch.cat([angles.sin(), angles.cos()], 1)
        return self.tagger(self.encoder(words, None, source == PADDING)).log_softmax(2)


def padded(pairs: list[Pair], device: torch.device) -> list[Tensor]:
    sides = ([torch.tensor(words) for words in side] for side in zip(*pairs, strict=True))
    return [nn.utils.rnn.pad_sequence(side, batch_first=True).to(device) for side in sides]


def train(model: nn.Module, pairs: list[Pair], steps: int, device: torch.device) -> None:
    rank, ranks = 0, 1
    if distributed.is_initialized():
        model = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        rank, ranks = distributed.get_rank(), distributed.get_world_size()
    optimiser = torch.optim.Adam(model.parameters(), 0.005)
    for step in range(WARM_UP + steps):
        source, target = padded(random.choices(pairs, k=max(BATCH, ranks))[rank::ranks], device)
        optimiser.zero_grad()
        tags = model(source, step < WARM_UP)
        nn.functional.nll_loss(tags.mT, target, ignore_index=PADDING).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
    model.eval()


@torch.no_grad()
def exact_match(model: nn.Module, pairs: list[Pair], device: torch.device) -> float:
    right, pairs = 0, sorted(pairs, key=lambda pair: len(pair[0]))
    for first in range(0, len(pairs), 64):
        source, target = padded(pairs[first : first + 64], device)
        right += int(((model(source).argmax(2) == target) | (target == PADDING)).all(1).sum())
    return 100 * right / len(pairs)


def read(folder: Path, part: str) -> list[Pair]:
    """Read lines of infix, a tab and postfix, from a file that may be compressed."""
    path = folder / f"{part}.tsv"
    data = path.read_bytes() if path.exists() else gzip.decompress(Path(f"{path}.gz").read_bytes())
    rows = (line.split("\t") for line in data.decode().splitlines())
    return [[[WORDS.index(word) for word in side.split()] for side in row] for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="has train.tsv, test.tsv and longer.tsv")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=600, help="the Transformer gets five times")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    device = torch.device(options.device)
    if "LOCAL_RANK" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    pairs = read(options.data, "train")
    for kind, steps in ((Reorderer, options.steps), (Transformer, 5 * options.steps)):
        models = []
        for seed in range(options.seeds):
            random.seed(seed)
            torch.manual_seed(seed)
            for _ in range(TRIES):  # a latent order can settle in a poor optimum
                model = kind().to(device)
                train(model, pairs, steps, device)
                if exact_match(model, pairs[:200], device) > 50:
                    break
            models.append(model)
        for part in ("test", "longer") if os.environ.get("RANK", "0") == "0" else ():
            right = [exact_match(model, read(options.data, part), device) for model in models]
            spread = f"from {min(right):.1f} to {max(right):.1f}"
            print(f"{kind.__name__}, {part}: {sum(right) / len(right):.1f}% right, {spread}")
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
