"""`itg project` and `project_file`, on lines, columns and documents."""

import gzip
import json
import re

import pytest
from corpora import PAIRS
from translate.storage import po, tmx, xliff, xliff2

from itg_torch import Aligner, InputError, project_file
from itg_torch.formats import text as text_format

SOURCE, TARGET = "the black cat drinks cold milk .", "el gato negro bebe leche fría ."


def test_the_command(itg, file, model):
    text = f"{SOURCE} ||| {TARGET}\n\nthe cat ||| \n"
    command = f"project -i - --model {model}"
    spans = file('[[4, 5, "cold"], [0, 3]]\n\n[[0, 1]]\n')
    assert itg(f"{command} --spans {spans}", text).out == '[[5, 6, "cold"], [0, 3]]\n[]\n[null]\n'
    labels = file("O B-X O O O O O\n\nO B-X\n")
    assert itg(f"{command} --labels {labels}", text).out == "O O B-X O O O O\n\n\n"
    assert (
        "line 3: there are 2 labels"
        in itg(f"{command} --labels {labels}", f"{text[:-5]}s ||| x").err
    )
    assert "ends after 3 sentences" in itg(f"{command} --labels {labels}", text * 2).err
    tagged = "\n".join(f"{a.replace('black', '<b>black</b>')}\t{b}" for a, b in PAIRS)
    assert itg("project -i - --tags", tagged).out.split("\n")[2] == TARGET.replace(
        "negro", "<b>negro</b>"
    )


def test_the_last_message_counts_what_was_lost(itg, file, model):
    labels = file("O B-A B-B O\nB-A\n")
    text = "the black cat sleeps ||| el gato duerme\ncat ||| \n"
    result = itg(f"project -q -i - --labels {labels} --model {model}", text)
    assert result == (0, "O B-B O\n\n", "warning: 2 of 3 spans found no counterpart.\n")


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        (["O I-A O I-A O O O", "O O O O O O O"], "O O I-A I-A O O O"),
        (["O I-A O I-A O O O", "I-A B-A O O O O O"], "O O I-A B-A O O O"),
        (["O I-A O I-A O O O", "E-A I-A O O O O O"], "O O E-A I-A O O O"),
        (["O B-A I-A O O O O", "S-A O O O O O O"], "O B-A E-A O O O O"),
        (["O I-A O O O O O", "B-A O B-A O B-A O O"], "O O B-A O O O O"),
    ],
)
def test_the_whole_file_tells_the_scheme(itg, file, model, labels, wanted):
    command = f"project -i - --labels {file(chr(10).join(labels))} --model {model}"
    assert itg(command, f"{SOURCE} ||| {TARGET}\n" * 2).out.split("\n")[0] == wanted


@pytest.mark.parametrize("row", ["{1} {2}", "{1} NN {2}", "{0}\t{1}\tNN\t{2}"])
def test_conll(file, model, tmp_path, row):
    sentences = ["the/O black/B-C cat/B-P #/O", "the/O dog/B-P", "my/O sister/B-K"]
    rows = [[row.format(k, *x.split("/")) for k, x in enumerate(s.split(), 1)] for s in sentences]
    blocks = ["\r\n".join(["# text = it is O", "# remark", *block]) for block in rows]
    source = file("-DOCSTART- O\n\n" + "\n\n\n".join(blocks), "source")
    target = file("el gato negro.\n\nmi hermana\n", "target")
    out = tmp_path / "out"
    assert project_file(source, target, output=out, conll=True, model=model, tokenize=True) == (
        4,
        1,
    )
    wanted = "-DOCSTART- O\n\nel O\ngato B-P\nnegro B-C\n. O\n\n_ O\n\nmi O\nhermana B-K\n\n"
    assert out.read_text() == wanted.replace(" ", "\t" if "\t" in row else " ")


def test_characters_and_a_labelled_source_with_a_raw_target(file, model, tmp_path):
    pair, out = (
        file("Dr. Ruiz buys fresh bread . ||| ¡Dr. Ruiz compra pan fresco."),
        tmp_path / "out",
    )
    options = {"output": out, "model": Aligner.load(model), "tokenize": True}
    project_file(pair, labels=file("O B-P O O B-F O", "labels"), **options)
    assert out.read_text() == "O O O B-P O B-F O O\n"
    spans = file('[{"start_offset": 14, "end_offset": 25}]', "spans")
    project_file(pair, spans=spans, characters=True, **options)
    assert json.loads(out.read_text()) == [{"start_offset": 17, "end_offset": 27}]


# In these documents, ⟦ ⟧ is round what the input lacks and the output has.
XLIFF_1 = """<?xml version="1.0" encoding="ENCODING"?>
<!DOCTYPE xliff SYSTEM "xliff.dtd">
<xliff version='1.2' xmlns="urn:oasis:names:tc:xliff:document:1.2"><!-- é -->
<file original="a" source-language="en" target-language="es" datatype="html"><body>
<trans-unit id="1"><source>The <g id='1'>cold</g> milk<x id="2" /></source>
  <target  state="final" >La leche ⟦<g id='1'>⟧fr&#237;a⟦</g><x id="2" />⟧</target>
  <alt-trans><target>La leche</target></alt-trans></trans-unit>
<trans-unit id="2"><source>My <g id="1">sister</g> has a <g id="2">cat</g></source>
  <target><g id="1">Mi hermana</g> tiene un <del>perro</del><ins>⟦<g id="2">⟧gato⟦</g>⟧</ins>
  </target>
</trans-unit>
<trans-unit id="3"><source>The &lt;b>black&lt;/b> <g id="1">cat</g> &lt;file></source>
  <target><![CDATA[El ⟦]]><g id="1"><![CDATA[⟧gato⟦]]></g><![CDATA[⟧ ⟦<b>⟧negro⟦</b>⟧ <x>]]>
  </target>
</trans-unit>
<trans-unit id="4"><source>-</source>
  <seg-source><g id="1"><mrk mtype="seg" mid="1">The <g id="2">dog</g></mrk></g></seg-source>
  <target>⟦<g id="1">⟧<mrk mtype="seg" mid="1">El ⟦<g id="2">⟧perro⟦</g>⟧</mrk>⟦</g>⟧</target>
</trans-unit>
<trans-unit id="5"><source>-</source>
  <seg-source><mrk mtype="seg" mid="1"><x id="1"/>dog</mrk>
    <mrk mtype="seg" mid="2">cat<x id="2"/></mrk></seg-source>
  <target><mrk mtype="seg" mid="2">gato⟦<x id="2"/>⟧</mrk>
    <mrk mtype="seg" mid="1">⟦<x id="1"/>⟧perro</mrk></target>
</trans-unit>
<trans-unit id="6"><source>The <g id="1">dog</g></source><target/></trans-unit>
</body></file></xliff>
"""
XLIFF_2 = """<?xml version="1.0" encoding="ENCODING"?>
<xliff version="2.0" xmlns="urn:oasis:names:tc:xliff:document:2.0" srcLang="en" trgLang="es">
<file id="f"><unit id="u"><originalData><data id="d">&lt;br/></data></originalData><segment>
<source>the cat<ph id="1" dataRef="d"/><sc id="2"/>sleeps<ec startRef="2"/></source>
<target>el gato⟦<ph id="1" dataRef="d"/>⟧ ⟦<sc id="2"/>⟧duerme⟦<ec startRef="2"/>⟧</target>
</segment></unit></file></xliff>"""
TMX = """<?xml version="1.0" encoding="ENCODING"?>
<tmx version="1.4"><header srclang="*all*"/><body><tu srclang="en">
<tuv xml:lang="es"><seg>la leche
  ⟦<bpt i="1">{\\i </bpt>⟧fría⟦<ept i="1">}</ept>⟧</seg></tuv>
<tuv xml:lang="en"><seg>the <bpt i="1">{\\i </bpt>cold<ept i="1">}</ept> milk</seg></tuv>
</tu></body></tmx>
"""
PO = r"""# Pets
msgid ""
msgstr ""
"Content-Type: text/plain; charset=ENCODING\n"

#, fuzzy
msgctxt "a"
msgid "the <a href=\"x\">cold</a> milk\n"
msgstr ""
"la leche "
"⟦<a href=\"x\">⟧fría⟦</a>⟧\n"

msgid "a <b>cat</b>: <file>"
msgid_plural "a <i>dog</i><br>"
msgstr[0] "un ⟦<b>⟧gato⟦</b>⟧: <archivo>"
msgstr[1] "un ⟦<i>⟧perro⟦</i><br>⟧"

#~ msgid "a <b>cat</b>"
#~ msgstr "un gato"
"""
DOCUMENTS = {"xlf": XLIFF_1, "xliff": XLIFF_2, "tmx": TMX, "po": PO}


def before(document):
    return re.sub("⟦.*?⟧", "", document)


def after(document):
    return re.sub("[⟦⟧]", "", document)


@pytest.mark.parametrize("ending", DOCUMENTS)
@pytest.mark.parametrize(
    ("encoding", "mark", "newline"),
    [
        ("utf-8", "", "\n"),
        ("utf-8", "\ufeff", "\r\n"),
        ("utf-16-be", "\ufeff", "\n"),
        ("latin-1", "", "\r\n"),
    ],
)
def test_a_document_changes_by_its_new_tags_alone(
    itg, file, model, ending, encoding, mark, newline
):
    document = mark + DOCUMENTS[ending].replace("ENCODING", encoding).replace("\n", newline)
    path = file(before(document).encode(encoding), f"in.{ending}")
    for name in f"out.{ending}", f"again.{ending}":
        assert (
            itg(f"project -i {path} --tags --tokenize --model {model} -o {path.parent}/{name}")[0]
            == 0
        )
        path = path.with_name(name)
        assert path.read_bytes().decode(encoding) == after(document)


@pytest.mark.parametrize(
    ("ending", "store", "wanted"),
    [
        ("xlf", xliff.xlifffile, "La leche fría"),
        ("xliff", xliff2.Xliff2File, "el gato"),
        ("tmx", tmx.tmxfile, "la leche"),
        ("po", po.pofile, 'la leche <a href="x">fría</a>\n'),
    ],
)
def test_another_reader_opens_the_result(file, model, tmp_path, ending, store, wanted):
    given = file(before(DOCUMENTS[ending]).replace("ENCODING", "UTF-8"))
    project_file(given, output=tmp_path / f"out.{ending}", tags=True, tokenize=True, model=model)
    units = [store.parsefile(str(path)).units for path in (given, tmp_path / f"out.{ending}")]
    assert len(units[0]) == len(units[1])
    assert any(str(side).startswith(wanted) for x in units[1] for side in (x.source, x.target))


def test_a_long_document_teaches_its_own_aligner_and_comes_in_any_pieces(
    file, tmp_path, monkeypatch
):
    monkeypatch.setattr(text_format, "_BLOCK", 211)
    monkeypatch.setattr("itg_torch.corpus.backlog._TOGETHER", 7)
    unit = '<tu><tuv xml:lang="en"><seg>{}&#11;</seg></tuv>'
    unit += '<tuv xml:lang="es"><seg>{}\x0b</seg></tuv></tu>'
    units = "\n".join(
        unit.format(a.replace("black", "<hi>black</hi>"), re.sub("(negr.)", r"⟦<hi>⟧\1⟦</hi>⟧", b))
        for a, b in PAIRS * 3
    )
    document = f'\n<tmx version="1.4"><header srclang="en"/><body>{units}</body></tmx>'
    out = tmp_path / "out.tmx.gz"
    tally = project_file(file(before(document)), output=out, tags=True)
    assert gzip.decompress(out.read_bytes()).decode() == after(document)
    assert tally == (document.count("black"), 0)


def test_without_a_documents_name_each_target_is_a_line(itg, model):
    command = f"project -q -i - --tags --tokenize --model {model}"
    lines = itg(command, before(PO).replace("ENCODING", "CHARSET")).out.splitlines()
    assert lines[1:] == ["un <b>gato</b>: <archivo>", "un <i>perro</i><br>"]
    lines = itg(command, before(XLIFF_1).replace("ENCODING", "UTF-8")).out.split("\n")
    assert lines[3:] == ['El <g id="2">perro</g>', '<x id="1"/>perro', 'gato<x id="2"/>', "", ""]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TMX, {"output": "out.xlf"}, "is TMX, and cannot be written as XLIFF"),
        (TMX[:-9], {"output": "out.tmx"}, "line 6: this is not well-formed"),
        (PO + "msgid x", {"output": "out.po"}, "line 20: 'msgid x' is not a line of a PO file"),
        (PO, {"output": "out.po", "columns": (2, 1)}, "msgid must stay"),
        (PO, {"output": "out.po", "characters": True}, "--characters says"),
        (PO, {"output": "out.po", "conll": True}, "give one of"),
        (PO, {"output": "file"}, "already used"),
    ],
    ids=range(7),
)
def test_what_is_refused_leaves_no_output(
    file, model, tmp_path, monkeypatch, content, options, message
):
    monkeypatch.chdir(tmp_path)
    given = file(before(content).replace("ENCODING", "UTF-8"))
    with pytest.raises(InputError, match=message):
        project_file(given, tags=True, model=model, **options)
    assert {path.name for path in tmp_path.iterdir()} == {"file", "model"}
