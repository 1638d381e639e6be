"""Parallel text as spreadsheets, data sets and translators' tools save it. Model-written inputs."""

import csv
import io
import json
from xml.sax.saxutils import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st

from itg_torch import InputError
from itg_torch.corpus.files import read_joint
from itg_torch.formats import columns, text

PAIRS = [
    ("the red house", "la casa roja"),
    ('yes, the "big" one; no', 'sí, la "grande"; no'),
    ("two\nlines", "dos\nlíneas"),
    ("only the target", "solo el\ndestino"),
    ("", ""),
    ("a < b & c", "a < b y c"),
]
FLAT = [tuple(side.replace("\n", " ") for side in pair) for pair in PAIRS]


@pytest.fixture(params=[5, 1 << 15], ids=["drips", "blocks"])
def read(request, file, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", request.param)

    def read(content, name="file", columns=None):
        return list(read_joint(file(content, name), columns=columns))

    return read


def saved(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize(
    "above",
    [
        [],
        [("en", "es")],
        [("Source text", "Target text")],
        [("Our corpus, second draft",), (), ("English", "Español")],
        [("Our corpus", ""), ("", ""), ("eng_Latn", "spa_Latn")],
    ],
    ids=range(5),
)
def test_what_the_csv_module_writes_is_read(read, delimiter, quoting, above):
    assert read(saved([*above, *PAIRS], delimiter=delimiter, quoting=quoting)) == FLAT


CELL = st.text('ab ,;"|\t\n', max_size=6)


@given(st.lists(st.tuples(CELL, CELL), max_size=5), st.sampled_from(",;|"))
def test_any_cells_come_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    path.write_text(saved([("en", "es"), *rows], delimiter=delimiter))
    assert list(read_joint(path)) == [tuple(x.replace("\n", " ") for x in row) for row in rows]


def test_quotation_marks_between_tabs_may_be_text(read):
    lines = ['"I came.\t"Vine.', 'I saw."\tVi."', '" I won\t" Vencí', 'a\t"b', "c\td", 'e\tf"']
    assert read("\n".join(lines)) == [tuple(line.split("\t")) for line in lines]


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("target,source\nx,a\n", None),
        ("id,source,target,note\n1,a,x,fine\n", None),
        (",en,es\n0,a,x\n", None),
        (",,\n,en,es,\n,a,x,\n", None),
        ("Keys,,Text,\nid,note,source,target\n1,,a,x\n", None),
        ("sep=;\nen;es\na;x\n", None),
        ("source\ttarget\tlinks\na\tx\t0-0\n", None),
        ("id,Spanish,English\n1,x,a\n", ("en", "es")),
        ("id,es-ES,en-GB\n1,x,a\n", ("English", "spanish")),
        ("id,es,en\n1,x,a\n", ("3", 2)),
        ("Made on,Monday\nleft,right\na,x\n", ("left", "right")),
        ("it\tes\na\tx\n", ("it", "es")),
        ("x ||| a\n", (2, 1)),
        ("7\tx\ta\tmore\n", (3, 2)),
        ('{"translation": {"es": "x", "en": "a"}, "id": 1}', ("en", "translation.es")),
        ('{"target": ["x"], "source": ["a"], "links": [[0, 0]]}', None),
        ('["a", "x"]', None),
    ],
)
def test_columns_are_chosen(read, content, wanted):
    assert read(content, columns=wanted) == [("a", "x")]


@pytest.mark.parametrize(
    "first",
    [
        ("English", "Inglés"), ("German", "Deutsch"), ("Spanish", "Español"), ("no", "no"),
        ("it", "es"), ("is", "est"), ("my", "mi"), ("source", "fuente"), ("text", "texte"),
        ("to", "en"), ("from", "de"), ("translation", "traduction"), ("English.", "Español."),
        ("he", "el"), ("an", "en"),
        ("original", "original"), ("Hungarian", "magyar"), ("the source", "the target"),
    ],
)  # fmt: skip
def test_a_real_first_pair_is_kept(read, first):
    assert read("\t".join(first) + "\na\tx\n") == [first, ("a", "x")]


@pytest.mark.parametrize(
    "names",
    [
        ("src", "tgt"), ("EN", "de-AT"), ("English", "Magyar"), ("Deutsch", "Englisch"),
        ("text_en", "text_zh"), ("sentence1", "sentence2"), ("Source (EN)", "Translation"),
        ("原文", "訳文"), ("sourceText", "targetText"), ("Chinese (Simplified)", "English"),
        ("English sentence", "French sentence"), ("text", "translation"), ("eng", "spa"),
    ],
)  # fmt: skip
def test_names_of_columns_are_known(names):
    assert columns.is_header(names)
    assert not columns.may_be_words(names)


def test_a_header_is_named_once_and_a_doubtful_one_is_kept(itg, file, model):
    path = file("en,es\nthe,la\n")
    result = itg(f"align -i {path} --model {model} -q")
    assert (result.out, result.err.count("skipped the header ('en', 'es')")) == ("0-0\n", 1)
    for content in ("it\tes\nthe\tla\n", "the\tla\nsource\ttarget\n"):
        result = itg(f"align -i {file(content)} --model {model} -q")
        assert (result.out.count("\n"), "may be a header" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("content", "wanted", "message"),
    [
        ("id,Spanish,English\n1,x,a\n", None, "line 1: .*2 'Spanish', 3 'English'.*--columns"),
        ("en,es\na,x\n", ("en", "fr"), "no columns fit 'fr'.*'es'"),
        ("en-US,en-GB,es\na,a,x\n", ("en", "es"), "2 columns fit 'en'"),
        ("en,es\na,x\n", ("en", "1"), "same column"),
        ("a\tx\n", ("en", "es"), "no row names"),
        ("1\ta\tx\n", None, "unclear.*2 'a'"),
        ("en,es\na,x\nyes, a,x\n", None, "line 3: the row has 3 cells"),
        ('en,es\n"a,x\nb,y\n', None, "line 2: a quoted cell is not closed"),
        ("Hello, world\nBye, now\n", None, "line 1: the line has no tab"),
        ('{"en": "a", "es": "x"}', None, "1 'en', 2 'es'.*--columns"),
        ('{"en": "a", "es": "x"}\n{"en": "b"}', ("en", "es"), "line 2: this lacks 'es'"),
        ('{"source": "a", "target": "x"}\n{"source', None, "line 2: this is not JSON"),
        ('{"source": "\\ud800", "target": "x"}', None, "not text"),
        ('[\n{"source": "a", "target": "x"}\n]', None, "one whole record on each line"),
        ('[{"source": "a", "target": "x"}]', None, "JSON Lines"),
        ('{"source": ' + "[" * 5000, None, "nested over 64"),
    ],
    ids=range(16),
)
def test_what_is_unclear_is_named(read, content, wanted, message):
    with pytest.raises(InputError, match=message):
        read(content, columns=wanted)


def test_json_lines(read):
    rows = (json.dumps({"source": a or None, "target": b}) for a, b in PAIRS)
    assert read("\n".join(rows) + "\n\n") == [*FLAT, ("", "")]
    assert read('{"a": b ||| {"x": y\n') == [('{"a": b', '{"x": y')]


def test_a_pair_may_open_as_xml_does(read):
    assert read("<!DOCTYPE html ||| <!DOCTYPE html\n") == [("<!DOCTYPE html",) * 2]


def tmx(units, source="en-GB", start='<?xml version="1.0"?>'):
    body = "".join(
        "<tu><note>n</note>"
        + "".join(f'<tuv xml:lang="{name}"><seg>{seg}</seg></tuv>' for name, seg in unit.items())
        + "</tu>\n"
        for unit in units
    )
    return f'{start}\n<tmx version="1.4"><header srclang="{source}"/><body>\n{body}</body></tmx>'


UNITS = [{"es-ES": escape(b), "EN-GB": escape(a)} for a, b in PAIRS]


@pytest.mark.parametrize("wanted", [None, ("en", "Spanish"), (2, 1)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_tmx(read, wanted, encoding):
    assert read(tmx(UNITS).encode(encoding), columns=wanted) == FLAT


def test_tmx_of_version_1_1_in_its_declared_encoding(file):
    start = '<?xml version="1.0" encoding="ISO-8859-1"?><!DOCTYPE tmx SYSTEM "tmx11.dtd">'
    content = tmx(UNITS, start=start).replace("xml:lang", "lang").encode("latin-1")
    assert list(read_joint(file(content))) == FLAT


def test_codes_are_no_words_and_a_unit_may_lack_a_side(read):
    marked = "<bpt>{\\b <sub>s</sub></bpt>a<ept>}</ept> <hi>b</hi><ph>&lt;br/&gt;</ph>c<it>i</it>"
    units = [{"en": marked}, {"es": "x"}, {"es-MX": "x", "en-US": "a"}]
    assert read(tmx(units, "en")) == [("a b c", ""), ("", "x"), ("a", "x")]
    units = [{"en-US": "color", "en-GB": "colour"}, {"en-US": "gray"}]
    assert read(tmx(units), columns=("en-GB", "en-US")) == [("colour", "color"), ("", "gray")]


XLIFF_1 = """<xliff version="1.2" xmlns="urn:oasis:names:tc:xliff:document:1.2">
<file source-language="en" target-language="es"><body><group>
<trans-unit id="1"><source>a <g id="1">b</g><x id="2"/></source><target>x <ph>%s</ph>y</target>
<alt-trans><source>other</source><target>otro</target></alt-trans><note>n</note></trans-unit>
<trans-unit id="2"><source>c. d.</source>
<seg-source><mrk mtype="seg" mid="1">c.</mrk> <mrk mtype="seg" mid="2">d.</mrk></seg-source>
<target><mrk mtype="seg" mid="2">w.</mrk> <mrk mtype="seg" mid="1">z.</mrk></target></trans-unit>
<trans-unit id="3"><source>e</source></trans-unit></group></body></file></xliff>"""
XLIFF_2 = """<xliff version="2.0" srcLang="en" trgLang="es"><file id="f"><unit id="1">
<mtc:matches><mtc:match><source>other</source><target>otro</target></mtc:match></mtc:matches>
<originalData><data id="d">%s</data></originalData>
<segment><source>a <pc id="1">b</pc><ph id="2"/></source><target>x <mrk>y</mrk></target></segment>
<ignorable><source> </source></ignorable>
<segment><source>c.</source><target>z.</target></segment></unit>
<unit id="2"><segment><source><![CDATA[d.]]></source><target>w.</target></segment>
<segment><source>e</source></segment></unit></file></xliff>"""


@pytest.mark.parametrize("content", [XLIFF_1, XLIFF_2], ids=["1.2", "2.0"])
def test_xliff(read, content):
    pairs = [("a b", "x y"), ("c.", "z."), ("d.", "w."), ("e", "")]
    assert read(content) == read(content, columns=("source", "es")) == pairs
    assert read(content, columns=("es", "en")) == [pair[::-1] for pair in pairs]


@pytest.mark.parametrize(
    ("content", "wanted", "message"),
    [
        (tmx([{"en": "a", "es": "x", "fr": "y"}]), None, "line 3: .*'es', 3 'fr'.*--columns"),
        (tmx([{"en": "a", "es": "x"}, {"en": "a", "fr": "y"}]), None, "line 4: .*unclear"),
        (tmx(UNITS), ("en", "fr"), "no unit has 'fr'.*'es-ES'"),
        (XLIFF_2, ("en", "fr"), "no unit has 'fr'"),
        (tmx([{"en": "&e;"}], start='<!DOCTYPE tmx [<!ENTITY e "a">]>'), None, "entity 'e'"),
        (tmx([{"en": "&e;"}], start='<!DOCTYPE t [<!ENTITY e SYSTEM "file">]>'), None, "entity"),
        (tmx([{"en": "&nbsp;"}], start='<!DOCTYPE tmx SYSTEM "file">'), None, "entity 'nbsp'"),
        (tmx([{"en": "<hi>" * 70}]), None, "nested over 64"),
        (tmx([{"en": "a " * 600_000}]), None, "over 1,048,576"),
        (tmx([{"a" * 1_200_000: ""}]), None, "over 1,048,576"),
        (tmx(UNITS)[:-9], None, "not well-formed"),
        (tmx([{"en": "&#1F;"}]), None, "not well-formed"),
        ('<?xml version="1.0"?><html/>', None, "'html'. Give TMX or XLIFF"),
    ],
    ids=range(13),
)
def test_xml_that_is_refused(file, content, wanted, message):
    with pytest.raises(InputError, match=message):
        list(read_joint(file(content), columns=wanted))


@pytest.mark.parametrize(
    ("start", "row"),
    [
        ("en,es\n", "a,x\n"),
        ("", '{"source": "a", "target": "x"}\n'),
        ("<tmx>", '<tu><tuv lang="en"><seg>a</seg></tuv><tuv lang="es"><seg>x</seg></tuv></tu>'),
    ],
)
def test_pairs_come_before_the_file_is_read_through(file, start, row):
    pairs = read_joint(file((start + row * 20_000).encode() + b"\xff"))
    assert next(pairs) == ("a", "x")
    with pytest.raises(InputError, match="not valid utf-8"):
        list(pairs)


@pytest.mark.parametrize("empty", [" ||| ", "|||", "\t"])
def test_a_file_may_start_with_any_number_of_empty_pairs(read, empty):
    row = "a b\tc d" if empty == "\t" else "a b ||| c d"
    pairs = read(f"{empty}\n" * 200 + f"{row}\n")
    assert [tuple(side.strip() for side in pair) for pair in pairs] == [("", "")] * 200 + [
        ("a b", "c d")
    ]


def test_a_json_array_is_never_read_as_csv(read):
    with pytest.raises(InputError, match="JSON"):
        read('[["the house","la casa"],\n["a cat","un gato"]]\n')


def test_a_very_long_cell_and_a_very_long_run_of_spaces_are_read(file):
    """The cell is near the limit of a row. In quadratic time, the spaces would take minutes."""
    note = ('she said ""yes"" again. ' * 30 + "\n") * 900
    table = file(f'en,es,note\nthe cat,el gato,"{note}"\n', "notes.csv")
    assert list(read_joint(table, columns=("en", "es"))) == [("the cat", "el gato")]
    sides = f'<tuv xml:lang="en"><seg>a{" " * 400_000}b\nc</seg></tuv>'
    sides += '<tuv xml:lang="es"><seg>d</seg></tuv>'
    memory = file(f'<tmx><header srclang="en"/><body><tu>{sides}</tu></body></tmx>', "memory.tmx")
    assert [source.split() for source, _ in read_joint(memory)] == [["a", "b", "c"]]
