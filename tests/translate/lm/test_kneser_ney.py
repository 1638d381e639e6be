"""Language models against KenLM, its estimator's output, and the laws of probability."""

import itertools
from collections import Counter
from functools import cache

import numpy as np
import pytest
from corpora import PAIRS

from itg_torch import InputError
from itg_torch.corpus.text import number_sentences
from itg_torch.formats import arpa
from itg_torch.formats.text import read_lines
from itg_torch.translate.lm.automaton import tabulate
from itg_torch.translate.lm.kneser_ney import estimate
from itg_torch.translate.lm.model import LanguageModel

TEXT = [target for _, target in PAIRS]
TINY = (
    "\\data\\\nngram 1=3\nngram 2=1\n\n\\1-grams:\n"
    "-99\t<s>\t-0.5\n-1\t</s>\n-2\ta\t0.25\n\n\\2-grams:\n-0.1\t<s> a\n\n\\end\\\n"
)


def text_of(lines):
    return number_sentences(line.split() for line in lines)


def entries(lines):
    rows = (line.split("\t") for line in lines if "\t" in line)
    return {row[1]: [float(row[0]), float([*row, 0][2])] for row in rows}


@pytest.mark.parametrize("order", [2, 3, 5])
def test_scores_match_kenlm(itg, tmp_path, order):
    kenlm = pytest.importorskip("kenlm")
    itg(f"lm - --order {order} -o {tmp_path}/lm", "\n".join(TEXT[:45]))
    lines, theirs = [*TEXT, "", "nunca visto"], kenlm.Model(str(tmp_path / "lm"))
    ours = itg(f"lm - --model {tmp_path}/lm", "\n".join(lines)).out.split()
    assert list(map(float, ours)) == pytest.approx(list(map(theirs.score, lines)), abs=1e-4)


@pytest.mark.parametrize("lines", [TEXT, ["a"], ["a <s> </s>", "", "a a"]])
@pytest.mark.parametrize("order", [1, 2, 3, 9])
def test_every_history_gives_a_distribution(lines, order):
    model = LanguageModel(estimate(text_of(lines), order))
    words = np.array([model.start, *set(range(len(model.ngrams.words))) - {model.start}])
    _, table = tabulate(model.automaton, words, True)
    assert (10 ** table[:, 1:]).sum(1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "text", [TINY, "made by a tool\n" + TINY.replace("\t", "  ").replace("\n", " \r\n\r\n")]
)
def test_a_worked_example(tmp_path, text):
    (tmp_path / "lm").write_bytes(text.encode())
    scores = LanguageModel(arpa.read(tmp_path / "lm")).score(text_of(["a", "a a", "", "b"]))
    assert scores == pytest.approx([-0.85, -2.6, -1.5, -101.5])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "", "no .data"),
        ("\\end\\", "", "ends before"),
        ("1=3", "1=4", "line 10: there are 3 1-grams, not 4"),
        ("<s> a", "<s> b", "line 11: '<s> b' needs an entry for 'b'"),
        ("-2\ta", "-2\t</s>", "line 8: .* twice"),
        ("-0.1", "nan", "line 11: the numbers"),
        ("-0.1\t<s> a", "-0.1\t<s>", "line 11: expected a number, 2 words"),
        ("2-grams", "3-grams", "line 10: the sections"),
    ],
)
def test_bad_files_are_named(tmp_path, old, new, message):
    (tmp_path / "lm").write_text(TINY.replace(old, new))
    with pytest.raises(InputError, match=message):
        arpa.read(tmp_path / "lm")


@pytest.mark.parametrize("name", ["kenlm.test.arpa", "kenlm.test_nounk.arpa"])
def test_kenlms_own_files(data, name):
    kenlm = pytest.importorskip("kenlm")
    path, rng = data / "formats" / "arpa" / name, np.random.default_rng(0)
    model = LanguageModel(arpa.read(path))
    known = [" ".join(w for w in key.split() if "s>" not in w) for key in entries(read_lines(path))]
    lines = [" ".join(rng.choice([*known, "zzz"], 3)) for _ in range(2000)]
    assert model.score(text_of(lines)) == pytest.approx(
        list(map(kenlm.Model(str(path)).score, lines)), abs=1e-4
    )


def test_the_trigram_of_real_text_matches_lmplz(data):
    ours = entries(
        arpa.lines(estimate(text_of(read_lines(data / "translate/tanaka-jaen/train.en")), 3))
    )
    theirs = entries(read_lines(data / "moses" / "lm.arpa.gz"))
    assert ours.keys() == theirs.keys()
    assert np.abs(np.array([ours[key] for key in theirs]) - list(theirs.values())).max() < 1e-4


@pytest.mark.parametrize("unknown", ["", "-3\t<unk>\t-0.2\n"])
def test_a_pruned_file_scores_as_in_kenlm(file, unknown):
    """It has positive and missing back-offs, and a trigram whose suffix is not listed."""
    kenlm = pytest.importorskip("kenlm")
    unigrams = f"{unknown}-99\t<s>\t-0.4\n-1\t</s>\n-0.7\ta\t0.3\n-0.9\tb\t-0.1\n-1.2\tc\n"
    bigrams = "-0.2\t<s> a\t-0.3\n-0.3\ta b\t0.1\n-0.5\tb a\n-0.6\tc </s>\n"
    bigrams += "".join(f"-0.8\t{pair}\n" for pair in ("c c", "c a", "c b", "a a", "b b"))
    counts = f"ngram 1={5 + bool(unknown)}\nngram 2=9\nngram 3=2\n"
    path = file(
        f"\\data\\\n{counts}\n\\1-grams:\n{unigrams}\n\\2-grams:\n{bigrams}\n"
        "\\3-grams:\n-0.1\t<s> a b\n-0.05\ta b c\n\n\\end\\\n"
    )
    lines = [" ".join(words) for words in itertools.product("abcz", repeat=4)]
    wanted = list(map(kenlm.Model(str(path)).score, lines))
    assert LanguageModel(arpa.read(path)).score(text_of(lines)) == pytest.approx(wanted, abs=1e-4)


def test_a_trigram_matches_the_definition():
    """Chen and Goodman's equations 26 and 27, with lower orders counting what comes before."""
    rng = np.random.default_rng(0)
    lines = [" ".join(map(str, rng.zipf(1.4, 6) % 300)) for _ in range(400)]
    marked = [["<s>", *line.split(), "</s>"] for line in lines]
    counts = {
        3: Counter(g for words in marked for g in zip(words, words[1:], words[2:], strict=False))
    }
    counts[2] = Counter(gram[1:] for gram in counts[3]) + Counter(tuple(x[:2]) for x in marked)
    counts[1] = Counter(gram[1:] for gram in counts[2])

    @cache
    def discount(order, count):
        n, k = Counter(counts[order].values()), min(count, 3)
        return k and k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k]

    @cache
    def probability(gram):
        if not gram:
            return 1 / (len(counts[1]) + 1)  # with the unknown word
        seen = [count for other, count in counts[len(gram)].items() if other[:-1] == gram[:-1]]
        spare, count = sum(discount(len(gram), c) for c in seen), counts[len(gram)][gram]
        return (count - discount(len(gram), count) + spare * probability(gram[1:])) / sum(seen)

    ours = entries(arpa.lines(estimate(text_of(lines), 3)))
    wanted = {" ".join(g): np.log10(probability(g)) for x in counts.values() for g in x}
    assert {key: ours[key][0] for key in wanted} == pytest.approx(wanted, abs=1e-5)
    assert ours.keys() - wanted.keys() == {"<s>", "<unk>"}
