"""Commands as servers: each line is answered before the next is written."""

import itertools
import json
import select
import subprocess
import sys

import pytest
from conftest import ITG_COMMAND, ROOT

from itg_torch.runtime import progress
from itg_torch.runtime.pipes import bursts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="selects on a pipe")
RED = "the red house", "la casa roja"
LINKS = "0-0 1-2 2-1"
UNIT = '<tu><tuv lang="en"><seg>{}</seg></tuv><tuv lang="es"><seg>{}</seg></tuv></tu>'


@pytest.mark.parametrize(
    ("command", "exchanges", "end"),
    [
        ("align", [("", ""), ("a ||| ", ""), (" ||| ".join(RED), LINKS), ("", "")], ""),
        ("align", [("\t".join(RED), LINKS), ('red\t"roja', "0-0"), ("red\troja", "0-0")], ""),
        ("align", [("Title\nen,es\n" + ",".join(RED), LINKS), ('"red\n",roja', "0-0")], ""),
        ("align", [(json.dumps(dict(zip(("src", "tgt"), RED, strict=True))), LINKS)] * 2, ""),
        ("align", [("<tmx>" + UNIT.format(*RED), LINKS), (UNIT.format(*RED), LINKS)], "</tmx>"),
        ("project --tags", [("<b>red</b> house\tcasa roja", "casa <b>roja</b>")] * 2, ""),
    ],
    ids=["bars", "tabs", "csv", "jsonl", "tmx", "project"],
)
def test_each_line_is_answered_at_once(model, command, exchanges, end):
    arguments = [*ITG_COMMAND, *command.split(), "-q", "-i", "-", "--model", model]
    with subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as child:
        try:
            for line, answer in exchanges:
                child.stdin.write(f"{line}\n".encode())
                assert select.select([child.stdout], [], [], 200)[0]
                assert child.stdout.readline().decode() == f"{answer}\n"
            assert child.communicate(end.encode(), 60) == (b"", None)
        finally:
            child.kill()
    assert child.returncode == 0


def test_each_sentence_is_translated_at_once():
    system = ROOT / "tests" / "stored" / "1" / "phrase.itg"
    arguments = [*ITG_COMMAND, "translate", "--system", system]
    with subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as child:
        try:
            for _ in range(2):
                child.stdin.write(b"zzz\n")
                assert select.select([child.stdout], [], [], 200)[0]
                assert child.stdout.readline() == b"zzz\n"
        finally:
            child.kill()


def test_progress_is_not_reported_for_every_line():
    said = []
    report = progress.lines(said.append)
    for name in ("Training", "Aligning", "Aligning"):
        report(name, 1, 1)
    assert [line.split(":")[0] for line in said] == ["Training", "Aligning"]


def test_bursts_lose_nothing_and_pass_on_a_failure():
    def items():
        yield from range(5000)
        raise KeyError

    found = []
    with pytest.raises(KeyError):
        found.extend(bursts(items(), 7))
    assert list(itertools.chain(*found)) == list(range(5000))
    assert max(map(len, found)) <= 7
