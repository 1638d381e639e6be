"""Trains through ITG attention and through softmax attention, and tests on longer sequences.

The task: copy a sequence, but swap each "adjective" with the "noun" after it. The decoder is told
only the word class that it must produce at each place, and has to fetch the word by attention.
Neither model sees an alignment. Training has 4 to 8 words.
"""

import argparse

import torch
from torch import Tensor, nn

from itg_torch.nn import ITGAttention

WORDS, WIDTH = 10, 32  # words in each class: other, adjective, noun


def batch(size: int, length: int) -> tuple[Tensor, Tensor]:
    kinds = torch.zeros(size, length, dtype=torch.long)
    order = torch.arange(length).repeat(size, 1)
    for i in range(length - 1):
        starts = (kinds[:, i] == 0) & (torch.rand(size) < 0.4)
        kinds[starts, i], kinds[starts, i + 1] = 1, 2
        order[starts, i] = i + 1
        order[starts, i + 1] = i
    source = kinds * WORDS + torch.randint(WORDS, kinds.shape)
    return source, source.gather(1, order)


class Model(nn.Module):
    def __init__(self, attention: nn.Module) -> None:
        super().__init__()
        self.words, self.kinds = nn.Embedding(3 * WORDS, WIDTH), nn.Embedding(3, WIDTH)
        self.attention = attention
        self.output = nn.Linear(WIDTH, 3 * WORDS)

    def forward(self, source: Tensor, kinds: Tensor) -> Tensor:
        angles = torch.arange(source.shape[1])[:, None] / 100 ** torch.linspace(0, 1, WIDTH // 2)
        places = torch.cat([angles.sin(), angles.cos()], 1)
        if isinstance(self.attention, ITGAttention):
            places = 0 * places  # the grammar knows about order
        words = self.words(source)
        return self.output(self.attention(self.kinds(kinds) + places, words + places, words)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--lengths", type=int, nargs="+", default=[8, 12, 16, 24])
    options = parser.parse_args()
    print("% of words right at length", *options.lengths)
    for name in ("softmax", "ITG"):
        torch.manual_seed(0)
        softmax = nn.MultiheadAttention(WIDTH, 1, batch_first=True)
        model = Model(ITGAttention(WIDTH) if name == "ITG" else softmax)
        optimizer = torch.optim.Adam(model.parameters(), 0.02)
        for step in range(options.steps):
            source, target = batch(32, 4 + step % 5)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(source, target // WORDS).mT, target).backward()
            optimizer.step()
        with torch.no_grad():
            tests = [batch(100, length) for length in options.lengths]
            right = [(model(s, t // WORDS).argmax(2) == t).float().mean() for s, t in tests]
        print(name, *(f"{100 * share:.1f}" for share in right))


if __name__ == "__main__":
    main()
