"""Sharding the lines of files among the ranks of a job, so that none reads them whole.

Each rank finds the line ends in its own range of a file's bytes. Together they then know where each
block of lines starts, and each rank reads its blocks. Other ranks' lines come as empty ones, so
line numbers stay true.
"""

import codecs
import os
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise, repeat
from pathlib import Path

import numpy as np

from itg_torch.formats.text import Lines, decoded, is_plain, line_blocks, read_lines
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.ranks import Ranks

_CHUNK = 1 << 22  # bytes
_MOST_IN_BLOCK = 1000  # lines
_BLOCKS_A_RANK = 16  # at least, so that the ranks get like numbers of lines


def _has_plain_line_ends(encoding: str | None) -> bool:
    """Tell whether a line in this encoding can be found and decoded without those before it."""
    try:
        name = codecs.lookup(encoding or "utf-8").name
    except LookupError:
        return False
    single_byte = ("ascii", "iso8859", "cp125", "koi8")
    return name.startswith(single_byte) or name in ("utf-8", "gb18030", "gbk", "shift_jis", "big5")


def _line_ends(
    path: PathLike, encoding: str | None, ranks: Ranks, tabbed: bool
) -> np.ndarray | None:
    """Find the line ends in this rank's range of bytes, or return None if the file must be read
    whole.
    """
    if not os.path.isfile(path):
        return None
    size = os.path.getsize(path)
    start, stop = (size * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
    ends = [np.empty(0, np.int64)]
    try:
        with Path(path).open("rb", buffering=0) as file:
            head = file.read(8)
            if not is_plain(head) or (encoding and head.startswith(codecs.BOM_UTF8)):
                return None
            for place in range(start, stop, _CHUNK):
                length = min(_CHUNK, stop - place)
                file.seek(place)
                data = file.read(length + 1)
                if b"\x1a" in data or data.count(b"\r", 0, length) > data.count(b"\r\n"):
                    return None
                if tabbed and (head.startswith(b'"') or b'\t"' in data or b'\n"' in data):
                    return None  # a quoted cell may run over several lines
                is_end = np.frombuffer(data, np.uint8)[:length] == ord("\n")
                is_end[-1] |= place + length == size
                ends.append(place + 1 + np.flatnonzero(is_end))
    except OSError:
        return None
    return np.concatenate(ends)


def shard(
    paths: Sequence[PathLike], encoding: str | None, ranks: Ranks, tabbed: bool = False
) -> tuple[Lines, Ranks]:
    """Return a reader that skips other ranks' lines, and the ranks with the size of their blocks.

    Where that cannot be done, or the files differ in length, it is the plain reader.
    """
    if ranks.size == 1 or not _has_plain_line_ends(encoding):
        return read_lines, ranks
    every = (_line_ends(path, encoding, ranks, tabbed) for path in paths)
    found = [ends for ends in every if ends is not None]
    if ranks.total(len(found)) < ranks.size * len(paths):
        return read_lines, ranks
    counts = np.array([part["n"] for part in ranks.gather({"n": list(map(len, found))})])
    total, *others = counts.sum(0).tolist()
    if any(other != total for other in others):
        return read_lines, ranks
    block = min(max(total // (_BLOCKS_A_RANK * ranks.size), 1), _MOST_IN_BLOCK)
    bounds = {}
    for path, ends, before in zip(paths, found, counts[: ranks.rank].sum(0), strict=True):
        parts = ranks.gather({"ends": ends[(-before - 1) % block :: block]})
        inner = np.concatenate([part["ends"] for part in parts]).tolist()
        bounds[path] = sorted({0, *inner, os.path.getsize(path)})

    def read(path: PathLike, encoding: str | None) -> Iterator[str]:
        with Path(path).open("rb", buffering=0) as file:
            for number, (start, stop) in enumerate(pairwise(bounds[path])):
                before = number * block
                if number % ranks.size != ranks.rank:
                    yield from repeat("", min(block, total - before))
                    continue
                file.seek(start)
                text = decoded([file.read(stop - start)], encoding or "utf-8", path, before)
                yield from chain.from_iterable(line_blocks(text, path, before))

    return read, ranks._replace(block=block)
