"""Word vectors and similarities, against transformers' own forward pass."""

import os

import numpy as np
import pytest
import torch
from encoders import tokenizer_of, transformers, write_encoder
from torch.testing import assert_close

from itg_torch import InputError
from itg_torch.align.encoder import eight_bits, similarities, stored_table
from itg_torch.align.encoder.join import Encoded
from itg_torch.align.encoder.record import Reading, open_encoder
from itg_torch.corpus.text import number_pairs, number_sentences
from itg_torch.runtime.run import Run

WORDS = [("the", "la"), ("red", "roja"), ("house", "casa")]
SENTENCES = [["the", "Red", "barn"], ["la", "\x00", "casa", "\x00"], ["\x00"], ["zz"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_encoder(tmp_path_factory.mktemp("encoder"), WORDS, longest=12)


def opened(folder, **reading):
    return open_encoder(str(folder), None, Reading(**reading))


def vectors(encoder, sentences, layers, threads=1):
    sides = np.zeros(len(sentences), int)
    return encoder.word_vectors(number_sentences(sentences), sides, layers, threads)


def rows_of(encoder, sentences):
    return encoder.cutter.rows(number_sentences(sentences), np.arange(len(sentences)) % 2, 99, 1)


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
    encoder = opened(folder)
    rows = encoder.cutter.rows
    monkeypatch.setattr(encoder.cutter, "rows", lambda *given: rows(*given[:3], multiple))
    found = vectors(encoder, SENTENCES, [2], 2)[:, 0]
    assert_close(
        found, torch.cat([by_hand(folder, words, 2) for words in SENTENCES]), atol=1e-4, rtol=0
    )
    assert (encoder.stack is None) == (kind == "Albert")


def test_later_layers_do_not_run(folder):
    encoder = opened(folder)
    encoder.network.encoder.layer[2].forward = None
    assert vectors(encoder, SENTENCES, [1, 2]).shape == (9, 2, 32)


def test_special_tokens_in_the_text_are_text(folder):
    (rows,) = rows_of(opened(folder), [["[SEP]", "\ud800"]])
    assert (rows.pieces == 3).sum() == 1


@pytest.mark.parametrize("length", [10, 11, 15, 16, 47])
def test_a_long_sentence_is_encoded_in_overlapping_parts(folder, length):
    rows = [
        row for some in rows_of(opened(folder), [["the"], ["red"] * length]) for row in some.word
    ]
    assert sorted(word for row in rows for word in row if word >= 0) == list(range(length + 1))
    assert max(map(len, rows)) == 12
    for row in rows:  # each word has two more on either side, unless the sentence ends
        places = np.flatnonzero(row >= 0)
        assert places[0] >= 3 or row[places[0]] <= 1
        assert places[-1] <= 8 or row[places[-1]] == length


def test_similarities_are_standardised_cosines_and_are_encoded_once(folder):
    pairs = [(SENTENCES[0], SENTENCES[1]), (["red"], ["casa", "roja"]), (["zz"], SENTENCES[1])]
    encoder, seen = opened(folder), []
    encoder.register_forward_pre_hook(lambda _, given: seen.extend(given[0].pieces))
    store = similarities.Similarities([number_pairs(pairs)], encoder, [3, 1], (1.0, 1.0, 1.0))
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


def test_a_corpus_in_parts_has_the_same_similarities(folder):
    pairs = [(SENTENCES[0], SENTENCES[1]), ([], ["la"]), (["red"], ["casa", "roja"])] * 2
    found = []
    for parts in ([pairs], [pairs[:2], pairs[2:5], pairs[5:]]):
        corpus = list(map(number_pairs, parts))
        store = similarities.Similarities(corpus, opened(folder), [2, 1, 3], (1.0, 1.0, 1.0))
        store.encode(Run(), np.array([False, True, True, False]))
        store.encode(Run())
        found.append(store(0, 28).layers)
    np.testing.assert_allclose(*found, atol=2e-3)
    assert found[0].std(1).min() > 0.5


@pytest.mark.skipif(not eight_bits.is_faster_here(), reason="needs AVX2")
def test_eight_bits_are_close_and_do_not_depend_on_the_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_table, "_LEAST_BYTES", 0)  # so the file is also mapped afresh
    folder = write_encoder(tmp_path, WORDS, hidden_size=128, intermediate_size=256)
    rounding, sentences = opened(folder, eight_bits=True), [["the", "red"], ["la", "casa"]]
    exact, rounded = (vectors(x, sentences, [3]) for x in (opened(folder), rounding))
    assert 0 < (exact - rounded).abs().max() < 0.02
    assert_close(vectors(rounding, sentences[:1], [3]), rounded[:2], atol=1e-5, rtol=0)
    name = "network.encoder.layer.0.output.dense.weight"
    assert name in rounding.tunable(3)
    change = {rounding.keys[name]: np.random.default_rng(0).normal(0, 0.1, (128, 256))}
    plain = opened(folder)
    plain.change(change)
    rounding.change(change)
    assert_close(*(vectors(x, sentences, [3]) for x in (plain, rounding)), atol=0.05, rtol=0)


@pytest.mark.skipif(not eight_bits.is_faster_here(), reason="needs AVX2")
def test_eight_bits_lose_nothing_where_nothing_needs_rounding():
    """The largest numbers are the ones whose products could overflow."""
    layer = torch.nn.Linear(128, 128).requires_grad_(False)
    layer.weight.copy_(torch.randint(-63, 64, (128, 128)))[:, :64] = 63
    tokens = torch.randint(-5, 251, (7, 128)).float()
    tokens[:, :64], tokens[:, -1] = 250, -5
    with eight_bits.in_eight_bits(True):
        assert_close(eight_bits.EightBitLinear(layer)(tokens), layer(tokens), rtol=1e-6, atol=0)


def test_a_table_that_stays_in_its_file_gives_the_same(tmp_path, monkeypatch):
    folder = write_encoder(tmp_path / "model", WORDS)
    in_memory = opened(folder)
    monkeypatch.setattr(stored_table, "_LEAST_BYTES", 0)
    in_file = opened(folder)
    assert isinstance(in_file.network.get_input_embeddings(), stored_table.StoredTable)
    assert (in_file.fingerprint, in_file.keys) == (in_memory.fingerprint, in_memory.keys)
    wanted = vectors(in_memory, SENTENCES, [3])
    assert vectors(in_file, SENTENCES, [3]).equal(wanted)
    other = write_encoder(tmp_path / "other", WORDS, seed=1)
    os.replace(f"{other}/model.safetensors", f"{folder}/model.safetensors")
    assert vectors(in_file, SENTENCES, [3]).equal(wanted)


def test_the_piece_for_unknown_text_counts_as_none(folder):
    sentence = [["the", "ᚱ", "house"]]
    kept, skipped = (vectors(opened(folder, skips_unknown=x), sentence, [2]) for x in (False, True))
    assert kept[1].any()
    assert not skipped[1].any()
    assert skipped[::2].equal(kept[::2])


def with_tokenizer(folder, tokenizer, kind="Bert", **changes):
    write_encoder(folder, WORDS, kind, **changes)
    for path in folder.glob("tokenizer*"):
        path.unlink()
    tokenizer.save_pretrained(folder)
    return folder


def test_a_word_that_spells_a_special_token_of_a_unigram_vocabulary(tmp_path):
    special = [(token, 0.0) for token in ("<s>", "<pad>", "</s>", "<unk>", "<mask>")]
    tokenizer = transformers.XLMRobertaTokenizer(vocab=special + [(x, -3.0) for x in "▁a</s>"])
    (rows,) = rows_of(opened(with_tokenizer(tmp_path, tokenizer)), [["a</s>a"]])
    letters = tokenizer.convert_ids_to_tokens(rows.pieces[0, 1:-1].tolist())
    assert "".join(letters).replace("▁", "") == "a</s>a"
    assert "</s>" not in letters


def test_each_side_is_marked_with_its_language(tmp_path, folder, caplog):
    pieces = {
        piece: at for at, piece in enumerate(["<s>", "<pad>", "</s>", "<unk>", "▁", "a", "b"])
    }
    tokenizer = transformers.NllbTokenizer(vocab=pieces, merges=[])
    nllb = with_tokenizer(tmp_path, tokenizer, vocab_size=len(tokenizer))
    languages = ["swh_Latn", "tha_Thai"]
    (rows,) = rows_of(opened(nllb, languages=languages), [["a"], ["b"]])
    assert tokenizer.convert_ids_to_tokens(rows.pieces[:, 0].tolist()) == languages
    assert not caplog.text
    opened(nllb)
    assert "encoder.languages" in caplog.text
    with pytest.raises(InputError, match="has no language 'thai'"):
        opened(nllb, languages=["swh_Latn", "thai"])
    with pytest.raises(InputError, match="takes no languages"):
        opened(folder, languages=languages)


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        ("MarianMTModel", {"d_model": 16, "encoder_layers": 2, "decoder_layers": 1}),
        ("T5EncoderModel", {"d_model": 16, "d_ff": 8, "num_layers": 2}),
        ("XLNetModel", {"d_model": 16, "d_inner": 8, "n_layer": 2, "n_head": 2}),
    ],
)
def test_other_families_give_their_own_vectors(tmp_path, kind, sizes):
    tokenizer, kind = tokenizer_of(["the", "red"], 64), getattr(transformers, kind)
    ids = {"vocab_size": len(tokenizer), "pad_token_id": 0, "decoder_start_token_id": 0}
    network = kind(kind.config_class(**ids, **sizes)).eval()
    network.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    network = network.get_encoder() if network.config.is_encoder_decoder else network
    pieces = tokenizer("the red " * 3, return_tensors="pt").input_ids
    wanted = network(pieces, output_hidden_states=True).hidden_states[1][0, 1:-1]
    assert_close(vectors(opened(tmp_path), [["the", "red"] * 3], [1])[:, 0], wanted)
