"""Penn-style trees and CoNLL-U: brackets from either, and dependencies from and to CoNLL-U."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import at_line, quote
from itg_torch.runtime.files import PathLike

_ATOM = re.compile(r"\(([^ \t()]*)|(\))|([^ \t()]+)")
_CONLLU_ROW = re.compile(r"[0-9]+(?:[-.][0-9]+)?\t")
_NUMBER = re.compile("[0-9]{1,9}")


class Parsed(NamedTuple):
    """A sentence of a treebank."""

    line: int
    words: list[str]
    spans: list[tuple[int, int]]  # half-open
    heads: list[int]  # from 1, with 0 for the root; empty for Penn-style trees
    tags: list[str]  # of the words; "" for one without
    kinds: list[str]  # of the spans

    @classmethod
    def at(cls, line: int) -> "Parsed":
        return cls(line, [], [], [], [], [])


def is_conllu(lines: Sequence[str]) -> bool:
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    return bool(_CONLLU_ROW.match(first)) and first.count("\t") > 5


def is_banner(line: str) -> bool:
    """Tell whether a line is part of the notice that opens a Brown file of the Penn Treebank."""
    return line.startswith("*x*")


def _without_banners(lines: list[str]) -> list[tuple[int, str]]:
    """Number the lines, leaving out banners and the blank lines beside them."""
    groups = groupby(enumerate(lines, 1), lambda item: is_banner(item[1]) or not item[1].strip())
    runs = [list(run) for _, run in groups]
    return [item for run in runs if not any(is_banner(line) for _, line in run) for item in run]


def read_trees(path: PathLike, encoding: str | None = None) -> list[Parsed]:
    """Read either format, which is recognised from the content."""
    return parse_trees(path, list(read_lines(path, encoding)))


def parse_trees(path: PathLike, lines: list[str]) -> list[Parsed]:
    return list(parse_conllu(path, lines) if is_conllu(lines) else _parse_penn(path, lines))


def _parse_penn(path: PathLike, lines: list[str]) -> Iterator[Parsed]:
    """Parse bracketed trees. Each line is a sentence, unless some tree takes several lines.

    What touches an opening bracket is a label. A line may have few brackets, or none.
    """
    numbered = _without_banners(lines)
    by_line = all(line.count("(") == line.count(")") for _, line in numbered)
    sentence = Parsed.at(1)
    stack: list[tuple[int, str]] = []
    for number, line in numbered:
        if not stack:
            sentence = Parsed.at(number)
        for label, closing, word in _ATOM.findall(line):
            if closing and not stack:
                raise at_line(path, number, "a ')' closes nothing. Write a literal one as -RRB-.")
            if closing:
                start, kind = stack.pop()
                sentence.spans.append((start, len(sentence.words)))
                sentence.kinds.append(kind)
            elif not word:
                stack.append((len(sentence.words), label))
            elif not stack or stack[-1][1] != "-NONE-":
                sentence.words.append(word)
                sentence.tags.append(stack[-1][1] if stack else "")
        if not stack and (by_line or line.strip()):
            yield sentence
    if stack:
        raise at_line(path, sentence.line, "a '(' is never closed. Write a literal one as -LRB-.")


def parse_conllu(path: PathLike, lines: list[str]) -> Iterator[Parsed]:
    """Parse CoNLL-U, without multiword tokens and empty nodes.

    Each subtree with no gap is a bracket.
    """
    sentence = None
    for number, line in enumerate([*lines, ""], 1):
        if not line.strip():
            if sentence is not None:
                yield _with_subtrees(path, sentence)
            sentence = None
            continue
        sentence = sentence or Parsed.at(number)
        row = line.split("\t")
        if line.startswith("#") or (_CONLLU_ROW.match(line) and not row[0].isdigit()):
            continue
        if len(row) < 7 or row[0] != str(len(sentence.words) + 1) or not _NUMBER.fullmatch(row[6]):
            wanted = f"word {len(sentence.words) + 1} with tabs, and its head in column 7"
            raise at_line(path, number, f"{quote(line)} is not {wanted}. Correct it.")
        sentence.words.append(row[1])
        sentence.tags.append(row[4] if row[3] == "_" else row[3])
        sentence.heads.append(int(row[6]))


def _with_subtrees(path: PathLike, sentence: Parsed) -> Parsed:
    size = len(sentence.heads)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    for word, head in enumerate(sentence.heads, 1):
        children[head if head <= size else word].append(word)
    order = [0]
    for word in order:
        order.extend(children[word])
    if len(order) <= size:
        raise at_line(
            path, sentence.line, "this sentence's heads do not form a tree. Correct them."
        )
    reach = [(word - 1, word, 1) for word in range(size + 1)]
    for word in reversed(order[1:]):
        starts, ends, counts = zip(
            *(reach[member] for member in (word, *children[word])), strict=True
        )
        reach[word] = min(starts), max(ends), sum(counts)
    for (start, end, count), tag in zip(reach[1:], sentence.tags, strict=True):
        if end - start == count:
            sentence.spans.append((start, end))
            sentence.kinds.append(f"{tag}P")
    return sentence


def spans_over(sentence: Parsed, tokens: int) -> list[tuple[int, int]] | None:
    """Map a sentence's brackets to a text's tokens, or return None.

    A word with spaces may be several tokens.
    """
    if len(sentence.words) in (0, tokens):
        return sentence.spans
    places = _first_tokens(sentence)
    return [(places[s], places[t]) for s, t in sentence.spans] if places[-1] == tokens else None


def _first_tokens(sentence: Parsed) -> list[int]:
    """Return the first token of each word, once words are cut at spaces, and then the number of
    tokens.
    """
    return [0, *accumulate(max(len(split(word)), 1) for word in sentence.words)]


def heads_over(sentence: Parsed, heads: list[int]) -> list[int] | None:
    """Map the heads of tokens to those of words, or return None if the tokens do not fit.

    A word of several tokens takes the head of the one that is nearest the root.
    """
    if len(heads) == len(sentence.words):
        return heads
    places = _first_tokens(sentence)
    if places[-1] != len(heads):
        return None

    def depth(token: int) -> int:
        steps = 0
        while token:
            token, steps = heads[token - 1], steps + 1
        return steps

    tops = (min(range(start + 1, stop + 1), key=depth) for start, stop in pairwise(places))
    return [bisect_left(places, heads[top - 1]) for top in tops]


def conllu_block(number: int, words: Sequence[str], heads: Sequence[int]) -> str:
    """Format one sentence. The writer's line end then makes the blank line after it."""
    rows = [
        f"{place}\t{word}\t_\t_\t_\t_\t{head}\t{'dep' if head else 'root'}\t_\t_\n"
        for place, (word, head) in enumerate(zip(words, heads, strict=True), 1)
    ]
    return "".join([f"# sent_id = {number}\n", *rows])
