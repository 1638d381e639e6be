"""What a moses.ini asks for is done, or named. Model-written inputs."""

import gzip
import math
import re

import pytest
from corpora import PAIRS

from itg_torch import Translator

LM = """\\data\\
ngram 1=6
ngram 2=3
\\1-grams:
-2 <unk>
-99 <s> 0
-1 </s>
-1 X 0
-1 Y 0
-1.5 Z 0
\\2-grams:
-0.1 <s> Y
-0.1 Y X
-0.1 X </s>
\\end\\
"""
TABLE = "x ||| X ||| 0.5 1 ||| 0-0\ny ||| Y ||| 0.5 1 ||| 0-0\n"
INI = """# written by hand
[input-factors]
0
[mapping]
T 0
[threads]
4
[feature]
UnknownWordPenalty
WordPenalty
Distortion
PhraseDictionaryCompact num-features=2 path=model/table input-factor=0 output-factor=0
KENLM name=LM lazyken=0 order=2 factor=0 path=model/lm
[weight]
PhraseDictionaryCompact0= 1 0
LM= 1
Distortion0= 0.1
WordPenalty0= 0
"""
OLD = """[ttable-file]
0 0 0 2 model/table
[lmodel-file]
8 0 2 model/lm
[distortion-file]
0-0 monotonicity-fe 2 model/reordering
[weight-d]
0.1
0.5
0.25
[weight-l]
1
[weight-t]
1
0
[weight-w]
0
"""


@pytest.fixture
def run(itg, tmp_path, monkeypatch):
    """The system is in a folder of its own, and its table is compressed."""
    monkeypatch.chdir(tmp_path)
    model = tmp_path / "system" / "model"
    model.mkdir(parents=True)

    def run(ini=INI, options="", text="x y", table=TABLE, **files):
        (model / "table.gz").write_bytes(gzip.compress(table.encode()))
        for name, content in ({"lm": LM} | files).items():
            (model / name).write_text(content)
        (model.parent / "moses.ini").write_text(ini)
        return itg(f"translate --system system/moses.ini {options}".strip(), text)

    return run


def test_a_system_runs_from_its_ini_in_silence(run):
    assert run() == (0, "Y X\n", "")
    assert run("\ufeff" + INI.replace("\n", "\r\n")).out == "Y X\n"
    (result,) = Translator.load("system/moses.ini").translate(["x y"])
    assert result.features == {
        "UnknownWordPenalty0": [0],
        "WordPenalty0": [-2],
        "Distortion0": [-3],
        "PhraseDictionaryCompact0": [pytest.approx(math.log(0.25)), 0],
        "LM": [pytest.approx(-0.3 * math.log(10))],
    }
    assert result.score == pytest.approx(math.log(0.25) - 0.3 * math.log(10) - 0.3)


def test_a_moved_system_finds_its_files_and_says_so(run):
    result = run(INI.replace("model/", "/gone/away/model/"))
    assert (result.out, result.err.count("is taken to be")) == ("Y X\n", 2)
    assert "already used" in run(options="-o system/model/lm").err


def test_the_old_form(run):
    result = run(OLD, "--nbest 1", reordering="x ||| X ||| 1 0.5\n")
    total = math.log(0.25) - 0.3 * math.log(10) - 0.3 + 0.25 * math.log(0.5)
    assert "LexicalReordering0= 0 -0.693147" in result.out
    assert (float(result.out.split("|||")[3]), result.err) == (pytest.approx(total, abs=1e-4), "")
    table = "x ||| X ||| (0) ||| (0) ||| 0.5 1\ny ||| Y ||| (0) ||| (0) ||| 0.5 1\n"
    assert run(options="--format links", table=table).out == "Y X ||| 0-1 1-0\n"


LONGER = TABLE + "x y ||| Z ||| 1e9 1\n"
RIVAL = TABLE + "y ||| Z ||| 3 1\n"  # which is the better alone, but not before X
LATTICE = "((('x',0.5,1),('q',0.5,1),),(('y',1,1),),)"


@pytest.mark.parametrize(
    ("ini", "given", "wanted"),
    [
        (INI + "[distortion-limit]\n0", {}, "X Y"),
        (INI + "[distortion-limit]\n0", {"options": "--reordering free"}, "Y X"),
        (INI + "[distortion-limit]\n-1", {}, "Y X"),
        (INI, {"table": LONGER}, "Z"),
        (INI + "[max-phrase-length]\n1", {"table": LONGER}, "Y X"),
        (INI, {"table": RIVAL}, "Y X"),
        (INI.replace("path=model/t", "table-limit=0 path=model/t"), {"table": RIVAL}, "Y X"),
        (INI.replace("path=model/t", "table-limit=1 path=model/t"), {"table": RIVAL}, "Z X"),
        (INI + "[ttable-limit]\n1\n0", {"table": RIVAL}, "Z X"),
        (INI + "[inputtype]\n2", {"text": LATTICE}, "Y X"),
        (INI + "[inputtype]\n2\n[recover-input-path]\ntrue", {"text": LATTICE}, "x y ||| Y X"),
        (INI + "[recover-input-path]\n1\n[drop-unknown]\n0\n[stack]\n50", {}, "Y X"),
        (INI.replace("0= 0.1", "0= 1.8"), {}, "Y X"),
        (INI.replace("0= 0.1", "0= 1.8") + "[early-distortion-cost]", {}, "X Y"),
        (INI + "M= -2\n[feature]\nKENLM name=M path=model/lm", {}, "X Y"),
    ],
    ids=range(15),
)
def test_settings_are_obeyed(run, ini, given, wanted):
    assert run(ini, **given) == (0, f"{wanted}\n", "")


@pytest.mark.parametrize(
    ("ini", "status", "message"),
    [
        (INI + "[feature]\nOpSequenceModel path=osm", 0, "line 20: the feature 'OpSequenceModel'"),
        (INI + "[drop-unknown]\n1", 0, r"line 19: \[drop-unknown\] is not obeyed"),
        (INI + "[n-best-list]\nout\n100", 0, "--nbest"),
        (INI + "Extra0= 1", 0, "'Extra0' has no feature"),
        (INI.replace("LM= 1", ""), 0, "'LM' has no weight"),
        (INI.replace("lazyken=0", "oov-feature=1"), 0, "'oov-feature=1', which is not obeyed"),
        (INI.replace("features=2", "features=3"), 0, "line 12: .*features=3', but 2 weights"),
        (INI + "I= 1\n[feature]\nInputFeature name=I num-input-features=2", 0, "but 1 weight"),
        (INI.replace("KENLM", "IRSTLM"), 0, "unknown words"),
        (INI + "[inputtype]\n1", 2, r"\[inputtype\] is '1'"),
        (INI + "[search-algorithm]\n3", 2, "phrase-based"),
        (INI + "[mapping]\n0 G 0", 2, "one phrase table"),
        (INI + "[distortion-limit]\nfar", 2, "whole number"),
        (INI.replace("output-factor=0", "output-factor=0,1"), 2, "factors"),
        (INI.replace("= 1 0", "= 1 0 0"), 2, "3 weights, but 2 scores"),
        (INI.replace("model/lm", "model/lm.bin"), 2, "line 13: there is no file 'model/lm.bin'"),
        (INI + "[feature]\nProbingPT path=model/table", 2, "one too many"),
        (INI + "[feature]\nLexicalReordering type=msd-sideways path=model/lm", 2, "no type"),
        (INI + "[feature]\nLexicalReordering type=msd-fe path=model/table", 2, "3 probabilities"),
        ("[weight]\nLM0= 1", 2, "names no phrase table"),
    ],
    ids=range(20),
)
def test_the_rest_is_named(run, ini, status, message):
    result = run(ini)
    assert result.status == status
    assert re.search(message, result.err), result.err


def test_a_phrase_length_that_would_empty_the_table_is_named(run):
    result = run(INI + "[max-phrase-length]\n1", table="x y ||| Z ||| 1 1\n")
    assert (result.out, "max-phrase-length is not obeyed" in result.err) == ("Z\n", True)


def test_files_are_judged_by_their_content(run):
    assert "hierarchical" in run(table="x [X] ||| X [X] ||| 1 1\n").err
    assert "binary language model" in run(lm="mmap lm http://kheafield.com/code format\0").err
    unigrams = run(INI.replace("KENLM", "SRILM").replace("order=2", "order=1"), "--nbest 1").out
    assert f"LM= {-3 * math.log(10):g}" in unigrams


def test_extracted_tables_make_a_system(run, itg, file, tmp_path):
    """Twice x y is Y X, and once X Y. Each count gets a half."""
    text, links = (
        file("x y ||| Y X\n" * 2 + "x y ||| X Y\n", "text"),
        file("0-1 1-0\n" * 2 + "0-0 1-1\n"),
    )
    command = f"extract -i {text} --links {links} --longest 1 --reordering-table rt"

    def rows(kind):
        table = itg(f"{command} --reordering-type {kind}").out
        lines = (tmp_path / "rt").read_text().splitlines()
        return table, {
            x.rpartition(" ||| ")[0]: [*map(float, x.split("|||")[-1].split())] for x in lines
        }

    def shares(*groups):
        return pytest.approx([(c + 0.5) / (3 + len(g) / 2) for g in groups for c in g], abs=1e-5)

    assert rows("wbe-mslr-bidirectional-fe")[1] == {
        "x ||| X": shares((1, 2, 0, 0), (1, 0, 0, 2)),
        "y ||| Y": shares((1, 0, 0, 2), (1, 2, 0, 0)),
    }
    assert rows("monotonicity-forward-f")[1] == {"x": shares((1, 2)), "y": shares((1, 2))}
    table, found = rows("wbe-msd-bidirectional-fe")
    assert found["x ||| X"] == shares((1, 2, 0), (1, 0, 2))
    ini = "[feature]\nPhraseDictionaryMemory name=T path=model/table\n"
    ini += "LexicalReordering name=R type=msd-bidirectional-fe path=rt\n"
    assert run(ini + "[weight]\nT= 1 1 1 1\nR= 1 1 1 1 1 1", table=table) == (0, "Y X\n", "")
    assert "only wbe" in itg(f"{command} --reordering-type hier-msd-fe").err


def test_a_neighbour_with_no_link_is_discontinuous(itg, file, tmp_path):
    text, links = file("x y ||| X of Y\n", "text"), file("0-0 1-2\n")
    itg(f"extract -i {text} --links {links} --longest 1 --reordering-table {tmp_path}/rt")
    assert (tmp_path / "rt").read_text() == (
        "x ||| X ||| 0.6 0.2 0.2 0.2 0.2 0.6\ny ||| Y ||| 0.2 0.2 0.6 0.6 0.2 0.2\n"
    )


def test_features_that_a_config_leaves_out_are_not_tuned():
    system = Translator.build(PAIRS[:50], PAIRS[50:], "moses-like")
    (result,) = system.translate([PAIRS[0][0]])
    assert not {"Rarity0", "Inversion0", "Orientation0"} & result.features.keys()
    assert not any(system._system.settings.weights["Orientation0"])
