"""Word vectors and similarities, against transformers' own forward pass."""

import numpy as np
import pytest
import torch
from encoders import transformers, write_encoder
from torch.testing import assert_close

from itg_torch.align.encoder import similarities
from itg_torch.align.encoder.join import Encoded
from itg_torch.align.encoder.record import open_encoder
from itg_torch.corpus.text import number_pairs, number_sentences
from itg_torch.runtime.run import Run

WORDS = [("the", "la"), ("red", "roja"), ("house", "casa")]
SENTENCES = [["the", "Red", "barn"], ["la", "\x00", "casa", "\x00"], ["\x00"], ["zz"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_encoder(tmp_path_factory.mktemp("encoder"), WORDS, longest=12)


def by_hand(folder, words, layer):
    batch = transformers.AutoTokenizer.from_pretrained(folder)(
        words, is_split_into_words=True, return_tensors="pt"
    )
    network = transformers.AutoModel.from_pretrained(folder).requires_grad_(False)
    network = network.get_encoder() if network.config.is_encoder_decoder else network
    states = network(batch.input_ids, output_hidden_states=True).hidden_states[layer][0]
    belongs = [[at == word for at in batch.word_ids()] for word in range(len(words))]
    return torch.tensor(belongs).float() @ states


@pytest.mark.parametrize(
    ("kind", "changes"), [("Bert", {}), ("XLMRoberta", {}), ("Albert", {}), ("T5", {"d_ff": 8})]
)
@pytest.mark.parametrize("multiple", [1, 8])
def test_a_word_is_the_sum_of_its_pieces(tmp_path, monkeypatch, kind, changes, multiple):
    folder = write_encoder(tmp_path, WORDS, kind, **changes)
    encoder = open_encoder(folder, None)
    rows = encoder.cutter.rows
    monkeypatch.setattr(encoder.cutter, "rows", lambda text, size, _: rows(text, size, multiple))
    found = encoder.word_vectors(number_sentences(SENTENCES), [2], 2)[:, 0]
    assert_close(
        found, torch.cat([by_hand(folder, words, 2) for words in SENTENCES]), atol=1e-4, rtol=0
    )
    assert (encoder.stack is None) == (kind == "Albert")


def test_later_layers_do_not_run(folder):
    encoder = open_encoder(folder, None)
    encoder.network.encoder.layer[2].forward = None
    assert encoder.word_vectors(number_sentences(SENTENCES), [1, 2], 1).shape == (9, 2, 32)


def test_special_tokens_in_the_text_are_text(folder):
    (rows,) = open_encoder(folder, None).cutter.rows(number_sentences([["[SEP]", "\ud800"]]), 99, 1)
    assert (rows.pieces == 3).sum() == 1


@pytest.mark.parametrize("length", [10, 11, 15, 16, 47])
def test_a_long_sentence_is_encoded_in_overlapping_parts(folder, length):
    text = number_sentences([["the"], ["red"] * length])
    rows = [
        row for some in open_encoder(folder, None).cutter.rows(text, 99, 1) for row in some.word
    ]
    assert sorted(word for row in rows for word in row if word >= 0) == list(range(length + 1))
    assert max(map(len, rows)) == 12
    for row in rows:  # each word has two more on either side, unless the sentence ends
        places = np.flatnonzero(row >= 0)
        assert places[0] >= 3 or row[places[0]] <= 1
        assert places[-1] <= 8 or row[places[-1]] == length


def test_similarities_are_standardised_cosines_and_are_encoded_once(folder):
    pairs = [(SENTENCES[0], SENTENCES[1]), (["red"], ["casa", "roja"]), (["zz"], SENTENCES[1])]
    encoder, seen = open_encoder(folder, None), []
    encoder.register_forward_pre_hook(lambda _, given: seen.extend(given[0].pieces))
    store = similarities.Similarities(number_pairs(pairs), encoder, 3, (1.0, 1.0))
    store.encode(Run(), np.array([True, False, True]))
    assert np.isnan(store(12, 18).similarity).tolist() == [True] * 2 + [False] * 4
    store.encode(Run())
    assert len(seen) == 5
    source, target = (by_hand(folder, words, 3) for words in pairs[0])
    cosines = torch.cosine_similarity(source[:, None], target[::2], 2).numpy()
    found = store(0, 14).similarity
    wanted = np.zeros((3, 4))
    wanted[:, ::2] = (cosines - cosines.mean()) / cosines.std()
    np.testing.assert_allclose(found, [*wanted.ravel(), -1, 1], atol=2e-3)


def test_the_join_by_a_worked_example():
    """One pair of 2 x 1 words, and one of 1 x 1 that was not encoded."""
    encoded = Encoded(np.array([np.log(3) / 2, 0, np.nan], np.float32), 2.0, 0.5)
    ratios = np.array([[4, 9, 16], [25, 36, 49]], np.float32)
    joined = encoded.joined(ratios, (np.array([0, 1, 2]), np.array([0, 0, 1])))
    np.testing.assert_allclose(joined, [[2 * 1.5, 3 * 0.5, 16], [5, 6, 49]], rtol=1e-6)
