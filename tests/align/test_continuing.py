"""Training that goes on from a saved model, and the dictionary that a model gives."""

import numpy as np
import pytest
from conftest import ROOT
from corpora import PAIRS, cipher

from itg_torch import Aligner, InputError
from itg_torch.corpus.files import read_two_files
from itg_torch.formats.links import read_links
from itg_torch.metrics.alignment import score_links

STORED = ROOT / "tests" / "stored"
NEW = [
    (f"{a} zebra {b}", f"{c} pimfo {d}")
    for a, c in [("the", "el"), ("a", "un"), ("my", "mi")]
    for b, d in [("drinks .", "bebe ."), ("reads .", "lee .")]
]
NAMES = ["default", "hmm", "ibm1", "sitg", "sitg-5", "litg", "blitg", "supervised"]


def best(aligner, **options):
    return {entry.source: entry.target for entry in aligner.dictionary(top=1, **options)}


@pytest.mark.parametrize("name", [*(f"1/{name}" for name in NAMES), "2/word-pairs"])
def test_stored_models_learn_new_words_and_keep_their_own(tmp_path, name):
    old = Aligner.load(STORED / f"{name}.itg")
    Aligner.train(NEW * 2, model=STORED / f"{name}.itg").save(tmp_path / "new")
    new = Aligner.load(tmp_path / "new")
    seen = {word for source, _ in NEW for word in source.split()}
    assert {item for item in best(old).items() if item[0] not in seen} <= best(new).items()
    assert new.align(PAIRS[:1])[0].links == old.align(PAIRS[:1])[0].links
    if name != "2/word-pairs":  # whose rules derive no other words
        assert best(new)["zebra"] == "pimfo"


@pytest.mark.parametrize("name", ["default", "sitg-5", "litg", "blitg", "supervised"])
def test_parameters_follow_their_words_to_new_numbers(name):
    """The new text has none of the old words, and its one word becomes the commonest."""
    old = Aligner.load(STORED / "1" / f"{name}.itg")
    model = old._model
    lexicon = Aligner.train([("zz", "qq")] * 500, model=old)._model.lexicon
    places = [
        new.places(was.words)
        for new, was in zip(lexicon.vocabularies, model.lexicon.vocabularies, strict=True)
    ]
    assert all((side == np.arange(len(side)) + 1).all() for side in places)
    own = model.own_counts(lexicon, places)
    moved = model.start(model.settings, lexicon).going_on(own)
    for key in getattr(model, "tables", ()):
        assert (
            moved.parameters[key].shape
            == model.start(model.settings, lexicon).parameters[key].shape
        )
        assert key == "any" or sorted(moved.parameters[key].data) == sorted(
            model.parameters[key].data
        )
    if "null" in own:
        rate = own["null"][:, 1:3, 0] / own["null"][:, 1:3, 1]
        assert rate == pytest.approx(model.parameters["null"][:, :2])
    if name == "supervised":
        assert (own["weight.symbols"][:, 1:3] == model.parameters["weight.symbols"][:, :2]).all()


def test_two_vocabularies_add_up_to_that_of_both_texts():
    both = Aligner.train(PAIRS)._model.lexicon.vocabularies
    added = Aligner.train(PAIRS[30:], model=Aligner.train(PAIRS[:30]))._model.lexicon.vocabularies
    for whole, parts in zip(both, added, strict=True):
        assert (parts.frequency == whole.frequency).all()
        assert (parts.frequency[parts.places(whole.words)] == whole.frequency).all()
        assert parts.edges[parts.places(whole.words)] == pytest.approx(whole.edges, abs=0.1)


def test_halves_in_turn_align_as_the_whole():
    text, gold = cipher(400, words=500)
    first = Aligner.train(text[:200])
    both = Aligner.train(text[200:], model=first, lexicon=[("unseen", "nunca")])

    def wrong(aligner):
        return sum(r.links != links for r, links in zip(aligner.align(text), gold, strict=True))

    assert wrong(both) <= wrong(Aligner.train(text)) + 2 < wrong(first)
    assert best(both)["unseen"] == "nunca"


def test_on_a_real_corpus(data):
    folder = data / "align" / "xlwa-enes"
    test, train = (
        list(read_two_files(folder / f"{p}.src", folder / f"{p}.tgt")) for p in ("test", "train")
    )
    text = test + train
    models = Aligner.train(text), Aligner.train(text[1::2], model=Aligner.train(text[::2]))
    gold = read_links(folder / "test.gold")
    whole, halves = (score_links((r.links for r in m.align(test)), gold).aer for m in models)
    assert halves < whole + 0.01


def test_what_cannot_go_on_is_refused(itg, model, tmp_path):
    command = f"train -i - --model {model} --save {tmp_path}/new"
    assert "own config" in itg(f"{command} --config hmm", "a ||| x").err
    assert "nothing to learn" in itg(command, "").err
    assert "swapped" in itg(command, "la casa roja ||| the red house").err


CASED = [("the Street", "die Straße"), ("The street", "Die Straße"), ("a Street", "eine STRASSE")]


def test_a_cased_dictionary_has_each_spelling_with_its_share():
    aligner = Aligner.train([*CASED, ("the House", "das Haus")] * 4)
    (folded,) = (e for e in aligner.dictionary(2) if e.source == "street")
    found = {
        e[:2]: e.links for e in aligner.dictionary(2, cased=True) if e.source.lower() == "street"
    }
    shares = {
        (source, target): pytest.approx(folded.links * a * b)
        for source, a in (("Street", 2 / 3), ("street", 1 / 3))
        for target, b in (("Straße", 2 / 3), ("STRASSE", 1 / 3))
    }
    assert (folded.target, found) == ("strasse", shares)
    top = aligner.dictionary(cased=True, top=1)
    assert sorted(entry.source for entry in top) == ["House", "Street", "The", "a", "street", "the"]
    assert best(Aligner.train(NEW, model=aligner), cased=True)["street"] == "Straße"


def test_a_model_without_spellings_says_so(caplog):
    old = Aligner.load(STORED / "1" / "default.itg")
    with pytest.raises(InputError, match="no record of its text's spellings"):
        old.dictionary(cased=True)
    assert best(Aligner.train(CASED * 4, model=old), cased=True)["Street"] == "Straße"
    assert "kept no spellings" in caplog.text
