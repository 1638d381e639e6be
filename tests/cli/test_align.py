"""The `itg` command."""

import contextlib
import gzip
import json
import os
import pty
import subprocess
import sys

import pytest
from corpora import PAIRS, SAMPLE


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side, name in enumerate(("en", "es")):
        (tmp_path / name).write_text("".join(f"{pair[side]}\n" for pair in PAIRS))
    return tmp_path


def test_a_saved_model_gives_the_links_of_its_run(itg, files):
    first = itg("align en es --save model")
    assert first.out.splitlines()[0] == "0-0 1-2 2-1 3-3 4-4 5-5"
    assert "HMM, iteration 1 of" in first.err
    assert itg(f"align -i {SAMPLE} --model model -q") == (0, first.out, "")
    itg("train en es --save again --threads 1")
    itg("align en es --model again -o links.gz")
    assert gzip.decompress((files / "links.gz").read_bytes()).decode() == first.out


def test_output_line_n_belongs_to_input_line_n(itg, files):
    odd = f"\nalone |||\n{'w ' * 1001}||| w\n"
    (files / "joint").write_text(odd + SAMPLE.read_text())
    for style in ("pharaoh", "tree", "words"):
        result = itg(f"align -i joint --format {style}")
        assert result.out == "\n\n\n" + itg(f"align en es --format {style}").out
        assert "warning: line 3 has 1,001 and 1 words" in result.err
    assert itg("align en es --format tree").out.startswith("[ the/la < red/roja house/casa > is/es")
    records = [json.loads(line) for line in itg("align -i joint --format jsonl").out.splitlines()]
    assert [record["score"] is None for record in records[:4]] == [True, True, True, False]
    assert len(records[3]["links"]) == len(records[3]["probabilities"]) == 6


def test_raw_text_gets_a_warning_or_tokenize(itg, files):
    (files / "raw").write_text(SAMPLE.read_text().replace(" .", "."))
    assert "--tokenize" in itg("align -i raw").err
    wanted = itg("align en es -q")
    assert itg("align -i raw --tokenize --save model -q") == wanted
    assert itg("align -i raw --model model -q") == wanted


def test_evaluate(itg, files):
    (files / "links").write_text("5-5\n0-0 1-2 2-2\n0-0\n")
    (files / "gold").write_text("0-0 1?2 3-3\n0-0\n")
    assert itg("evaluate links gold --first-line 2").out.split() == [
        "AER", "28.57", "precision", "75.00", "recall", "66.67", "F1", "70.59",
    ]  # fmt: skip
    assert json.loads(itg("evaluate gold gold --json").out)["aer"] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("align en short --save model", "en has 60 lines but short has 1"),
        ("align en missing", "cannot read missing"),
        ("align en .", "cannot read ."),
        ("align en", "two files"),
        ("align -i en", "en, line 1: the line has no tab"),
        ("align en es -o en", "already used"),
        ("align en es --save no/model", "folder does not exist"),
        ("align en es --model en", "en is not a whole itg-torch aligner"),
        ("align en es --model en --config hmm", "for training"),
        ("align en es --config en", "not valid TOML"),
        ("align en es --device tpu", "device 'tpu' cannot be used"),
        ("evaluate en short", "en, line 1: 'the' is not a link"),
        ("align en \x1b[31m", r"cannot read \x1b[31m"),
    ],
)
def test_bad_input_gives_one_message(itg, files, command, message):
    (files / "short").write_text("0-0\n")
    status, out, err = itg(command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (files / "model").exists()


def test_help_and_the_default_aligner_need_no_torch():
    for arguments, absent in ((["--help"], "numba"), (["align", "-i", "-"], "torch")):
        command = [sys.executable, "-X", "importtime", "-m", "itg_torch", *arguments]
        done = subprocess.run(
            command, input=gzip.compress(SAMPLE.read_bytes()), capture_output=True
        )
        imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
        assert (done.returncode, "typer" in imported) == (0, True)
        assert not imported & {"torch", absent}
    assert done.stdout.count(b"\n") == len(PAIRS)


def test_a_terminal_gets_a_bar():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "itg_torch", "align", "-i", SAMPLE]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while data := os.read(screen, 1 << 16):
                shown += data
    assert (process.returncode, b"100%" in shown, b"done at" in shown) == (0, True, False)


def test_rank_puts_false_and_empty_pairs_last(itg):
    text = f"\n{PAIRS[2][0]} ||| {PAIRS[4][1]}\n{SAMPLE.read_text()}"
    rows = [line.split("\t") for line in itg("rank -i -", text).out.splitlines()]
    assert [row[0] for row in rows[-2:]] == ["2", "1"]
    assert sorted(int(row[0]) for row in rows) == list(range(1, len(PAIRS) + 3))
    assert itg("align -i - --format score", text).out.splitlines()[1] == rows[-2][1]


@pytest.mark.parametrize(
    "command", ["align en es --threads 0", "align en es --format x", "train en es", "x", "align"]
)
def test_bad_options_get_the_usage(itg, files, command):
    status, out, err = itg(command)
    assert (status, "Usage: itg" in out + err) == (2, True)
