"""Sharded lines against those of the plain reader, with threads for ranks."""

import gzip
import io
import queue
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from itg_torch import InputError
from itg_torch.corpus import sharding
from itg_torch.corpus.files import ParallelText
from itg_torch.formats.text import read_lines
from itg_torch.runtime.checkpoints import Checkpoints, lacks
from itg_torch.runtime.ranks import Ranks

LINES = [f"é{number} {'x' * (number % 7)}" if number % 11 else "" for number in range(1, 501)]
TEXT = "\n".join(LINES)


def on_ranks(size, work):
    post = [[queue.Queue() for _ in range(size)] for _ in range(size)]

    class Threads(Ranks):
        def exchange(self, messages):
            for boxes, message in zip(post, messages, strict=True):
                boxes[self.rank].put(message)
            return [box.get(timeout=20) for box in post[self.rank]]

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, (Threads(rank, size) for rank in range(size))))


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(
    ("content", "encoding", "is_sharded"),
    [
        (TEXT, None, True),
        (TEXT + "\n", None, True),
        (TEXT + "\n\n", None, True),
        ("\ufeff" + TEXT.replace("\n", "\r\n"), None, True),
        (TEXT.encode("latin-1"), "latin-1", True),
        ("one", None, True),
        ("", None, True),
        ("\ufeff" + TEXT, "latin-1", False),
        (TEXT + "\rlast", None, False),
        (TEXT + "\n\x1a", None, False),
        (TEXT.encode("utf-16"), None, False),
        (TEXT.encode("utf-16-le"), "utf-16-le", False),
        (gzip.compress(TEXT.encode()), None, False),
    ],
    ids=range(13),
)
def test_ranks_together_read_the_files_lines(
    file, monkeypatch, size, content, encoding, is_sharded
):
    monkeypatch.setattr(sharding, "_CHUNK", 37)
    path = file(content)
    wanted = list(read_lines(path, encoding))

    def work(ranks):
        read, ranks = sharding.shard([path], encoding, ranks)
        assert (read is not read_lines) == is_sharded
        mine = list(ranks.own(read(path, encoding)))
        assert mine == [wanted[ranks.line(index) - 1] for index in range(len(mine))]
        return list(ranks.in_order(mine))

    assert on_ranks(size, work) == [wanted] + [[]] * (size - 1)


def test_a_rank_reads_its_share_of_the_bytes_twice(file, monkeypatch):
    path, sizes = file(TEXT), []

    class Counting(io.FileIO):
        def read(self, size):
            sizes.append(size)
            return super().read(size)

    monkeypatch.setattr(Path, "open", lambda self, *_, **__: Counting(self))
    on_ranks(5, lambda ranks: list(sharding.shard([path], None, ranks)[0](path, None)))
    assert sum(sizes) == pytest.approx(2 * path.stat().st_size, rel=0.02)


def test_faults_are_named_by_their_lines_in_the_file(file):
    joint = [f"a{number} ||| b".encode() for number in range(1, 200)]
    tabbed = file(b"\n".join([joint[0]] + [b"a\tb"] * 199), "tabbed")
    broken = file(b"\n".join([*joint, b"\xff"]), "broken")

    def faults(text):
        def work(ranks):
            try:
                list(text.sharded(ranks)[0]())
            except InputError as error:
                return str(error)
            return ""

        return on_ranks(2, work)

    assert "line 200: character 1" in faults(ParallelText(None, None, str(broken)))[1]
    assert all("has no '|||'" in fault for fault in faults(ParallelText(None, None, str(tabbed))))
    unequal = ParallelText(str(file(TEXT)), str(tabbed))
    assert all("has 500 lines" in fault for fault in faults(unequal))


@pytest.mark.parametrize(("kept", "by_line"), [(None, False), ({"block": 15}, False), ({}, True)])
def test_a_checkpoint_of_format_version_1_is_known_by_its_lack_of_a_block(tmp_path, kept, by_line):
    if kept is not None:
        Checkpoints(tmp_path).keep("em", kept)
    assert lacks(tmp_path, "em", "block") == by_line
