"""Damaged files give an InputError or work. What is read is also used, so that it reaches kernels.

Those check their bounds, as in all tests. For a longer search, raise ITG_FUZZ.
"""

import os
import random
import re

import numpy as np
import pytest
import safetensors.numpy
from conftest import ROOT
from corpora import PAIRS
from scipy.sparse import issparse

from itg_torch import InputError
from itg_torch.corpus.files import read_joint
from itg_torch.runtime import packing
from itg_torch.runtime.files import write_atomically

SINKHORN_ROUNDS = int(os.environ.get("ITG_FUZZ", "25"))
STORED = ROOT / "tests" / "stored"
MODELS = [*sorted(STORED.glob("1/*.itg")), STORED / "2/moses.itg", STORED / "2/spellings.itg"]
ODD = [
    "", "0", "-1", "7", "99999999999999999999", "1e999", "-1e999", "1e-999", "nan", "inf", "٣", "²",
    "(", ")", "[", "]", "|||", "\t", "\n", " ", "\\", "'", ",", "#", "-", "/", "<s>", "\u2028",
    '"', ";", "\r", "<", "&", "{", "null",
]  # fmt: skip
FILES = {
    "text": "a b ||| x y\nb a c ||| y x\n",
    "source": "a b\nb a c\n",
    "links": "0-0 1?1\n0-1 1-0\n",
    "naacl": "1 1 1 S\n1 2 2 P\n2 1 2\n",
    "arpa": "\\data\\\nngram 1=4\nngram 2=2\n\\1-grams:\n"
    "-1\t<s>\t-.1\n-1\t</s>\n-1\tx\t-.2\n-2\ty\n"
    "\\2-grams:\n-.5\t<s> x\n-.3\tx y\n\\end\\\n",
    "table": "a ||| x ||| .5 .5 .5 .5 ||| 0-0 ||| 1 1 1\nb a ||| y x ||| 1 1 1 1 ||| 0-0 1-1\n",
    "weights": "[weight]\nLM0= 0.5 # tuned\nTranslationModel0= .1 .1 .1 .1\nInputFeature0= 1\n",
    "ini": "[distortion-limit]\n2\n[stack]\n9\n[feature]\nDistortion\nKENLM name=L path=arpa\n"
    "PhraseDictionaryMemory table-limit=3 path=table\nLexicalReordering name=R path=orientations"
    " type=hier-monotonicity-bidirectional-fe default-scores=1,1,1,1\n[weight]\nL= 1\nR= 1 1 1 1\n",
    "old": "[ttable-file]\n0 0 0 4 table\n[lmodel-file]\n0 0 2 arpa\n[weight-t]\n1\n1\n1\n1\n",
    "orientations": "a ||| x ||| .5 .5 .1 .9\nb a ||| y x ||| 1 0 1 0\n",
    "giza": "# Sentence pair (2)\ny x\nNULL ({ }) b ({ 1 })\n# Sentence pair (1)\nx\nNULL ({ })\n",
    "plf": "((('a',0.5,1),('*EPS*',.1,1),('c',0.5,2),),(('b',1,1),),(('a',1,1),),)\n",
    "trees": "(S (A a) (B b))\n(S (X (B b) (A a)) (C c))\n",
    "conllu": "1\ta\t_\tA\t_\t_\t2\t_\t_\t_\n2\tb\t_\tB\t_\t_\t0\t_\t_\t_\n\n"
    "1\tb\t_\tB\t_\t_\t0\t_\t_\t_\n2\ta\t_\tA\t_\t_\t1\t_\t_\t_\n3\tc\t_\tC\t_\t_\t1\t_\t_\t_\n",
    "grammar": "S -> [ S A ] 0.4\nS -> < A S > 0.1\nS -> */* 0.5\nA -> a/* 0.2\nA -> ε/x 0.1\n",
    "words": "a\tx\t0.5\nb\ty\n",
    "sheet": "English;Spanish;Count\na;x;1,5\nb;y;2\n",
    "csv": 'Title\nid,en,es\n1,"a ""b""",x y\n2,"b\na",y\n',
    "tsv": 'source\ttarget\n"a ""b"""\tx y\n"b\na"\ty\n',
    "jsonl": '{"t": {"en": "a b", "es": ["x", "y"]}}\n{"t": {"en": "b", "es": null}}\n',
    "tmx": '<?xml version="1.0" encoding="utf-8"?><tmx><header srclang="en"/><body><tu>'
    '<tuv lang="en"><seg>a <ph>1</ph>b</seg></tuv><tuv lang="es"><seg>x y</seg></tuv>'
    "</tu></body></tmx>",
    "xliff": '<xliff><file source-language="en"><trans-unit><source>a b</source><seg-source><mrk'
    ' mtype="seg" mid="1">a</mrk></seg-source><target>x</target></trans-unit></file></xliff>',
    "xliff2": '<xliff srcLang="en" trgLang="es"><file><unit><segment><source>a <pc>b</pc></source>'
    "<target>x</target></segment></unit></file></xliff>",
    "inline": '<xliff><file><trans-unit><source><g id="1">a</g> <![CDATA[<b>b</b>]]><bx id="2"/>c'
    '<ex id="2"/></source><target>x <mrk>y&amp;</mrk></target></trans-unit></file></xliff>',
    "po": 'msgid ""\nmsgstr "charset=UTF-8\\n"\n\n#, c\nmsgid "<b>a</b> "\n"b"\nmsgstr[0] "x y"\n',
    "conll": "-DOCSTART- O\n\n# id = 1\na A B-X\nb B I-X\n\nb B O\na A B-Y\n",
    "objects": '[{"start": 0, "end": 3, "text": "a b"}]\n[[0, 1, "X"]]\n',
    "labels": "B-X I-X\nO S-Y O\n",
    "spans": '[[0, 2, "X"]]\n[[0, 1], [1, 3]]\n',
    "tagged": '<a x="1">a</a> b<br/> ||| x y\n<b>b <i>a</i></b> c ||| y x\n',
    "pieces": "▁a b ▁ <0xC3> <0xA9> ||| ▁x ▁y\n▁b ||| ▁y x\n",
    "chunks": "[NP a/A b/B ] c/C [NP a/A ]\n",
    "columns": "a A B-NP\nb B I-NP\nc C O\n",
    "rules": "# level: chunk\nNP C ||| 1 0 ||| 2 ||| 0.5\nNP C NP ||| 2 0 1\n",
}
MOSES = "translate --moses table arpa weights --format links"
READERS = {
    "text": "align -i text",
    "links": "extract -i text --links links",
    "naacl": "extract -i text --links naacl",
    "arpa": f"{MOSES} source",
    "table": f"{MOSES} source",
    "weights": f"{MOSES} source",
    **{name: f"translate source --system {name}" for name in ("ini", "old")},
    "orientations": "translate source --system ini",
    "giza": "extract -i text --links giza --reordering-table out",
    "plf": f"{MOSES} plf --lattice",
    "trees": "align -i text --source-brackets trees",
    "conllu": "align -i text --source-brackets conllu",
    "grammar": "train -i text --config sitg --rules grammar --save out",
    "words": "align -i text --lexicon words",
    "sheet": "align -i text --lexicon sheet",
    **{name: f"align -i {name} --columns en es" for name in ("csv", "jsonl", "xliff2")},
    **{name: f"align -i {name}" for name in ("tsv", "tmx", "xliff")},
    **{name: f"project -i text --{name} {name}" for name in ("labels", "spans")},
    "inline": "project -i inline --tags -o out.xlf",
    "po": "project -i po --tags -o out.po",
    "conll": "project --conll conll labels",
    "objects": "project -i text --spans objects --characters",
    "tagged": "project -i tagged --tags",
    "pieces": "align -i pieces --subwords sentencepiece --tokenize --format jsonl",
    "chunks": "reorder chunks --chunked --rules rules --lm arpa",
    "columns": "reorder columns --chunked --rules rules",
    "rules": "reorder chunks --chunked --rules rules --lm arpa --format order",
}


def damaged_text(text, rng):
    parts = re.findall(r"[\w.]+|\W", text)
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(parts))
        parts[at : at + rng.choice([0, 1, 1, 1, 3])] = [rng.choice(ODD + parts[::3])]
    return "".join(parts)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *READERS.items(),
        *((name, f"reorder {name} --chunked --rules rules") for name in ("trees", "conllu")),
    ],
)
def test_damaged_text_files(itg, tmp_path, monkeypatch, name, command):
    monkeypatch.chdir(tmp_path)
    for file, text in FILES.items():
        (tmp_path / file).write_text(text)
    assert itg(command).status == 0
    statuses = set()
    for seed in range(SINKHORN_ROUNDS):
        (tmp_path / name).write_text(text := damaged_text(FILES[name], random.Random(seed)))
        statuses.add(status := itg(command).status)
        assert status in (0, 2), text
    assert 2 in statuses


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zst"])
def test_damaged_compression(tmp_path, suffix):
    path = tmp_path / f"text{suffix}"
    with write_atomically(path) as file:
        file.write(FILES["text"].encode() * 9)
    whole, wanted = path.read_bytes(), list(read_joint(path))
    refused = 0
    for rng in map(random.Random, range(4 * SINKHORN_ROUNDS)):
        at = rng.randrange(8, len(whole))
        path.write_bytes(whole[:at] + rng.randbytes(1) + whole[at + rng.choice([1, 1, 999]) :])
        try:
            assert list(read_joint(path)) == wanted
        except InputError:
            refused += 1
    assert refused > 2 * SINKHORN_ROUNDS


def damaged(value, rng):
    if issparse(value):
        value, part = value.copy(), rng.choice(["data", "indices", "indptr"])
        setattr(value, part, damaged(getattr(value, part), rng))
        return value
    if isinstance(value, np.ndarray):
        if rng.random() < 0.3 or not value.size:
            changes = (value[:-1], value[:0], value[..., :1], value[None], value[::-1])
            return rng.choice([*changes, value.astype(np.int16), value.astype(np.float16)])
        odd = [0, 1, -1, value.max() + 1, 2**31 - 1] + [np.nan, np.inf] * (value.dtype.kind == "f")
        value = value.copy()
        value.flat[rng.randrange(value.size)] = np.array(rng.choice(odd)).astype(value.dtype)
        return value
    if isinstance(value, dict | list) and value and rng.random() < 0.85:
        key = rng.choice(list(value)) if isinstance(value, dict) else rng.randrange(len(value))
        value = value.copy()
        if rng.random() < 0.15:
            del value[key]
        else:
            value[key] = damaged(value[key], rng)
        return value
    return rng.choice([None, 0, 1, 3, -1, 0.5, 1e300, "", "x", [], {}, True])


@pytest.mark.filterwarnings("ignore:.*in cast")
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_damaged_models_with_a_right_checksum(itg, tmp_path, path):
    description = safetensors.numpy.load_file(path)["itg-torch"].tobytes().decode()
    kind = re.search('"kind": "([a-z]+)"', description)[1]
    command, text = {
        "aligner": ("align -i - --format tree --model", " ||| ".join(PAIRS[0])),
        "translator": ("translate --format links --system", PAIRS[0][0]),
        "chunker": ("chunker tag --chunker", PAIRS[0][0]),
    }[kind]
    command = "dictionary --cased --model" if path.stem == "spellings" else command
    statuses = set()
    with packing.reading(path, kind) as contents:
        pass
    for seed in range(SINKHORN_ROUNDS):
        rng = random.Random(seed)
        key = rng.choice(["settings", *sorted(contents)])
        change = {key: damaged(contents.get(key), rng)} if seed else {}
        packing.save(tmp_path / "model", kind, contents | change)
        statuses.add(status := itg(f"{command} {tmp_path}/model", text).status)
        assert status in (0, 2), seed
    assert statuses == {0, 2}
