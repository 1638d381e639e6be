"""Makes the shipped scorer again, from the gold that its model card lists.

Each set is aligned with each encoder, as a corpus and as pairs on their own, and one network learns
from all of those. With --without, some sets are left out, and the error rates on them are printed.
"""

import random
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import Pairs, arguments, print_header, print_row
from safetensors.numpy import save_file
from torch.nn.functional import binary_cross_entropy_with_logits

from itg_torch.align import aligning
from itg_torch.align.aligner import WITHOUT_CORPUS
from itg_torch.align.hints import Hints, changed, settings_for, with_shipped_scorer
from itg_torch.align.supervised import model
from itg_torch.align.supervised.descent import Plan, descend
from itg_torch.align.supervised.scorer import Features, Padded, Scorer
from itg_torch.align.supervised.targets import link_matrices
from itg_torch.align.training import Training
from itg_torch.corpus.files import read_two_files
from itg_torch.corpus.normalisation import folded
from itg_torch.formats.links import Links, read_links
from itg_torch.metrics.alignment import score_links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run

ENCODERS = [
    "sentence-transformers/LaBSE",
    "google-bert/bert-base-multilingual-cased",
    "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
]
SETS = {  # and how many of their pairs are used at most
    "czenali-encs": 2400,
    "alibi-enfr": 500,
    "kftt-jaen": 600,
    "bible-enar-derived": 400,
    "bible-enfi-derived": 500,
    "bible-enhi-derived": 400,
    "helfi-grcfi": 300,
}
LONGEST, ALONE, SHARE = 45, 0.25, 0.9  # words; the chance of a view with no corpus; see the card
# CzEnAli's possible links attach function words, which most other gold counts as sure links.
CZECH_POSSIBLE = 0.7
DOUBTFUL = 0.3  # the weight of a word pair on which the gold is silent
# Where each feature of the grid goes when source and target change places.
MIRRORED = [1, 0, 3, 2, 5, 4, 7, 6, 8, 9, 10, 12, 11, 13, 15, 14, 16, 18, 17, 19]


class Example(NamedTuple):
    views: list[tuple[Features, Features]]  # by encoder: in its corpus, and alone
    gold: np.ndarray  # (4, n, m) sure links, possible ones, targets, and their weights


class Described(NamedTuple):
    """A set's pairs, as the scorer sees them."""

    knowledge: float
    in_corpus: list[Features]
    alone: list[Features]


def described(text: Pairs, encoder: str) -> Described:
    """Train on a text, and describe its pairs. There are none if the encoder is left out."""
    training = Training(text, None, False, Run(), Hints(encoder=encoder))  # any weights will do
    trained = training.model
    if trained.encoder is None:
        return Described(0.0, [], [])
    training._similarities.encode(Run())
    blank = Training([], WITHOUT_CORPUS, False, Run()).model
    blank = replace(trained, lexicon=blank.lexicon, parameters=blank.parameters)
    views = []
    for aligner in (trained, blank):
        shards = aligning.shards_of(
            folded(training.corpus), aligner.lexicon, training._similarities
        )
        batches = (x for shard in shards for x in shard.batches(aligner.lexicon.ratios(shard)))
        found = (aligner.features(x, aligner.posteriors(x, None), None) for x in batches)
        views.append([pair for of_batch in found for pair in of_batch])
    return Described(trained.settings.scorer.knowledge, *views)


def read_gold(data: Path, name: str) -> tuple[Pairs, list[Links]]:
    stem = data / "align" / name / "dev" if name == "kftt-jaen" else data / "gold" / name / "all"
    return list(read_two_files(f"{stem}.src", f"{stem}.tgt")), read_links(f"{stem}.gold")


def default_answer(pair: Features) -> np.ndarray:
    return model.sure_of(pair.grid[..., -1], pair.grid[..., :2].mean(2))


def taught(name: str, links: Links, pair: Features) -> np.ndarray:
    """Make `Example.gold`. Where the gold is silent, the target is the default model's answer."""
    sure, possible = link_matrices([links], *pair.grid.shape[:2])[:, 0]
    if name.endswith("derived"):  # an unlinked word there may have been missed
        possible = possible | ~possible.any(1)[:, None] | ~possible.any(0)
    is_silent = possible & ~sure
    target, weight = default_answer(pair), DOUBTFUL
    if name == "czenali-encs":
        target, weight = CZECH_POSSIBLE, 1.0
    filled = np.where(is_silent, target, sure), np.where(is_silent, weight, 1.0)
    return np.stack([sure, possible, *filled], dtype=np.float32)


def examples_of(data: Path, name: str, encoders: list[str], chance: random.Random) -> list[Example]:
    text, gold = read_gold(data, name)
    views = [view for encoder in encoders if (view := described(text, encoder)).knowledge]
    if not views:
        return []
    first = views[0].in_corpus
    short = [at for at, x in enumerate(first) if max(x.grid.shape[:2]) <= LONGEST and gold[at].sure]
    return [
        Example(
            [(view.in_corpus[at], view.alone[at]) for view in views],
            taught(name, gold[at], first[at]),
        )
        for at in chance.sample(short, min(SETS[name], len(short)))
    ]


def trained(examples: list[Example], pairs: int, use_itg: bool, chance: random.Random) -> Scorer:
    """Train with no vectors for words, which would belong to the gold's own languages."""
    settings = with_shipped_scorer(settings_for(None, False, Hints()), 1.0)
    network = model.new_network(changed(settings, {"scorer": {"use_itg": use_itg}}))
    network.symbols.requires_grad_(False)

    def loss(_: Scorer, some: np.ndarray, __: torch.Generator) -> torch.Tensor:
        views, gold = examples[some.item()]
        pair = chance.choice(views)[chance.random() < ALONE]
        if chance.random() < 0.5:
            grid, gold = pair.grid.swapaxes(0, 1)[..., MIRRORED], gold.swapaxes(1, 2)
            pair = Features(grid, pair.traits[::-1], pair.symbols[::-1])
        padded, gold = Padded.of([pair], None), torch.from_numpy(gold)[:, None]
        output = network(padded)
        first, final = (
            binary_cross_entropy_with_logits(logits, *gold[2:], reduction="sum")
            for logits in (output.first, output.final)
        )
        return first / 2 + final + (network.tree_loss(padded, output, gold[:2]) if use_itg else 0)

    learning = [weight for weight in network.parameters() if weight.requires_grad]
    groups = [{"params": learning, "lr": settings.scorer.learning_rate, "weight_decay": 0.05}]
    lengths = np.array([max(example.gold.shape[1:]) for example in examples])
    plan = Plan("scorer", "Learning", groups, pairs, 1, settings.scorer.seed)
    weights = descend(network, loss, lengths, plan, settings.descent, Run(), Checkpoints(None, []))
    network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
    return network


@torch.no_grad()
def error_rate(network: Scorer, pairs: list[Features], gold: list[Links], share: float) -> float:
    found = []
    for pair in pairs:
        scored = network(Padded.of([pair], None)).final[0].sigmoid().numpy()
        is_link = share * scored + (1 - share) * default_answer(pair) > model.THRESHOLD
        found.append(list(map(tuple, np.argwhere(is_link).tolist())))
    return 100 * score_links(found, gold).aer


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--encoders", nargs="+", default=ENCODERS)
    parser.add_argument("--without", nargs="+", choices=list(SETS), default=[])
    parser.add_argument("--pairs", type=int, default=24_000, help="to learn from, counting repeats")
    parser.add_argument("--no-itg", action="store_true", help="leave the network's own chart out")
    options = parser.parse_args()
    if options.no_itg and not options.without:
        parser.error("the shipped scorer has a chart, so --no-itg needs --without")
    torch.set_num_threads(1)
    chance = random.Random(0)
    names = [name for name in SETS if name not in options.without]
    examples = [
        x for name in names for x in examples_of(options.data, name, options.encoders, chance)
    ]
    network = trained(examples, options.pairs, not options.no_itg, chance)
    if not options.without:
        weights = {k: x.numpy() for k, x in network.state_dict().items() if k != "symbols"}
        save_file(weights | {model.CORRECTION: np.array([SHARE], np.float32)}, model.SHIPPED)
        return
    print_header("left out", "encoder", "knowledge", "AER without the scorer", "with it")
    for name, encoder in product(options.without, options.encoders):
        text, gold = read_gold(options.data, name)
        knowledge, pairs, _ = described(text, encoder)
        if knowledge:
            rates = (error_rate(network, pairs, gold, share) for share in (0, SHARE * knowledge))
            print_row(name, encoder, f"{knowledge:.2f}", *rates)


if __name__ == "__main__":
    main()
