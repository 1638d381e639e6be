"""Tuning an encoder through the ITG."""

import numpy as np
import pytest
import torch
from corpora import cipher
from encoders import write_encoder
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.align.encoder import similarities
from itg_torch.align.encoder.record import Reading, open_encoder
from itg_torch.align.settings import Settings
from itg_torch.align.supervised import tuning
from itg_torch.corpus.text import number_pairs
from itg_torch.formats import configs
from itg_torch.formats.links import Links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run

WORDS = 6
TEXT, GOLD = cipher(60, longest=5, words=WORDS)
EXAMPLES = [
    tuning.Example(*pair, Links(frozenset(links), frozenset(links)))
    for pair, links in zip(TEXT, GOLD, strict=True)
]


def settings(**changes):
    return configs.load(Settings, "default", {"tuning": changes})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It knows no word's translation."""
    words = [(f"{word}{end}",) for word in range(WORDS) for end in ("s", "tt")]
    return write_encoder(tmp_path_factory.mktemp("encoder"), words, intermediate_size=32)


def similarity(encoder, pair):
    cells = similarities.by_word_pair(encoder, number_pairs([pair]), [2], 1)
    return cells.reshape(len(pair[0]), -1).astype(np.float32)


def test_a_padded_batch_has_the_loss_of_each_pairs_whole_chart(folder):
    encoder = open_encoder(folder, None, Reading())
    tuner = tuning._Tuner(encoder.tunable(2), settings(beam=30).tuning)
    phrases = torch.tensor([[0, -1, -2], [-1, -np.inf, -np.inf], [-2, -np.inf, -np.inf]])
    wanted = 0
    for pair, links in zip(TEXT[:5], GOLD, strict=False):
        link = 3 * (torch.tensor(similarity(encoder, pair)) - 1.5)
        gold = torch.zeros_like(link)
        gold[tuple(zip(*links, strict=True))] = 1
        wanted -= ITG(link, inverted=-1.0, phrases=phrases).log_prob(gold)
    assert_close(tuner(encoder, 2, EXAMPLES[:5]).float(), wanted.float(), rtol=2e-3, atol=0)


def test_only_the_layers_in_use_are_tuned(folder):
    names = open_encoder(folder, None, Reading()).tunable(2)
    assert {name.split(".")[3] for name in names if ".layer." in name} == {"0", "1"}
    assert not [name for name in names if "word_embeddings" in name or "pooler" in name]


@pytest.mark.parametrize("autocast", ["off", "bfloat16"])
def test_it_learns_translations_for_other_pairs(folder, autocast):
    def right():
        found = (similarity(encoder, pair).argmax(1).tolist() for pair in TEXT[40:])
        return sum(list(enumerate(x)) == links for x, links in zip(found, GOLD[40:], strict=True))

    encoder = open_encoder(folder, None, Reading())
    before = right()
    chosen = configs.load(
        Settings, "default", {"tuning": {"learning_rate": 0.01}, "descent": {"autocast": autocast}}
    )
    changes = tuning.tuned(encoder, 2, EXAMPLES[:40], chosen, Run(), Checkpoints())
    assert right() == before < 10
    encoder.change(changes)
    assert right() >= 19
