"""Tags and chunks."""

import itertools

import numpy as np
import pytest
from conftest import ROOT
from corpora import SAMPLE

from itg_torch.formats.chunks import Chunked, chunks_of, read_chunked
from itg_torch.metrics.chunks import chunk_scores
from itg_torch.translate.reorder.chunker import Chunker, chunked
from itg_torch.translate.reorder.viterbi import viterbi

CHUNKS = SAMPLE.with_name("sample.chunks")


def test_viterbi_matches_enumeration():
    rng = np.random.default_rng(0)
    scores, transitions = rng.normal(size=(9, 3)), rng.normal(size=(3, 3))

    def best(sentence):
        every = map(np.array, itertools.product(range(3), repeat=len(sentence)))
        return max(
            every, key=lambda y: sentence[range(len(y)), y].sum() + transitions[y[:-1], y[1:]].sum()
        )

    found = viterbi(scores.copy(), transitions, np.array([0, 1, 1, 4, 9]))
    assert found.tolist() == [y for sentence in np.split(scores, [1, 4]) for y in best(sentence)]


@pytest.mark.parametrize(
    "text",
    [
        "a D B-NP\ndog N I-NP\nsaw V O\nbig A B-NP\ncats N I-NP\n",
        "[NP a/D dog/N ] saw/V [NP big/A cats/N]",
        "( (S (NP-SBJ (D a) (N dog))\n (VP (V saw) (NP (NP (A big) (N cats)) (-NONE- *)))))",
        "".join(
            f"{at}\t{word}\t_\t{tag}\t_\t_\t{head}\t_\t_\t_\n"
            for at, word, tag, head in zip(
                "12345", ["a", "dog", "saw", "big", "cats"], "DNVAN", "23053", strict=True
            )
        ),
    ],
)
def test_every_format_gives_the_same_chunks(tmp_path, text):
    (tmp_path / "text").write_text(text)
    (sentence,) = read_chunked(tmp_path / "text")
    assert sentence.bracketed() == "[NP a/D dog/N ] saw/V [NP big/A cats/N ]"


def test_chunks_are_scored_whole():
    gold, guess = (
        Chunked("abcd", "NNNN", chunks_of(labels.split()))
        for labels in ("B-X I-X B-Y O", "I-X I-X B-Y I-Y")
    )
    assert list(chunk_scores([guess], [gold]).values()) == [100, 75, 50, 50, 50]


def test_from_chunker_to_translation(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert itg(f"chunker train {CHUNKS} --save chunker").status == 0
    tagged = itg("chunker tag --chunker chunker", "The white DOG eats .\n\n").out
    assert tagged == "The/DT [ADJP white/JJ ] [NP DOG/NN ] [VP eats/VBZ ] ./.\n\n"
    assert "F1 100.00" in itg(f"chunker evaluate {CHUNKS} --chunker chunker").out
    itg(f"rules -i {SAMPLE} --chunker chunker --min-count 2 -o rules --lm lm")
    command = "reorder --rules rules --lm lm --chunker chunker"
    assert itg(f"{command} --format text", "the white dog eats .").out == "the dog white eats .\n"
    itg(f"{command} -o plf", "the white $dog$ eats .")
    itg("plot --lattice plf -o picture.svg")
    assert ">$dog$<" in (tmp_path / "picture.svg").read_text()
    build = f"build -i {SAMPLE} --config configs/chunk-lattice.toml --save system"
    assert "Give --chunker" in itg(build).err
    assert itg(f"{build} --chunker chunker").status == 0
    wanted = "el perro blanco come . ||| 0-0 1-2 2-1 3-3 4-4\n\n"
    assert itg("translate --system system --format links", "the white dog eats .\n\n").out == wanted
    assert (
        itg(
            "translate --system system --format links --chunked",
            tagged.replace("The", "the").replace("DOG", "dog"),
        ).out
        == wanted
    )
    assert "Give --lattice" in itg("translate plf --system system").err
    assert itg("reorder --system system --format text", "a red cat").out == "a cat red\n"


def test_given_chunks_are_kept_beside_sentences_without():
    chunker = Chunker.load(ROOT / "tests" / "stored" / "1" / "chunker.itg")
    given = Chunked(["the", "white", "dog"], "XYZ", [(0, 3, "ODD")])
    plain = ["the", "white", "dog"]
    alone = chunker.chunk([plain])[0].bracketed()
    assert alone != given.bracketed()
    results = chunked([given, plain, [], given], chunker)
    assert [x.bracketed() for x in results] == [given.bracketed(), alone, "", given.bracketed()]
