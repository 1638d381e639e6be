"""An alignment as one line of text, in each output format."""

from collections.abc import Callable, Iterable
from typing import Any

from itg_torch.align.alignment import Alignment
from itg_torch.formats.records import json_line
from itg_torch.formats.treebanks import conllu_block
from itg_torch.runtime.ranks import Ranks


def _tree(alignment: Alignment) -> str:
    if alignment.score is None:
        return ""
    return alignment.tree.bracketed(alignment.source, alignment.target)


def _json(alignment: Alignment, heads: Any, offsets: bool) -> str:
    record: dict[str, Any] = {
        "source": alignment.source,
        "target": alignment.target,
        "links": alignment.links,
        "probabilities": [round(probability, 4) for probability in alignment.probabilities],
        "score": None if alignment.score is None else round(alignment.score, 4),
    }
    if offsets:
        record["source_offsets"] = alignment.source_offsets
        record["target_offsets"] = alignment.target_offsets
    if heads is not None:
        record["heads"] = dict(zip(("source", "target"), alignment.heads(heads), strict=True))
    return json_line(record if alignment.exact is None else record | {"exact": alignment.exact})


def _words(alignment: Alignment) -> str:
    """Write `word=its+partners` for every source word, and then `=word` for unaligned target
    words.
    """
    if alignment.score is None:
        return ""
    partners: list[list[str]] = [[] for _ in alignment.source]
    for i, j in alignment.links:
        partners[i].append(alignment.target[j])
    linked = {j for _, j in alignment.links}
    words = [
        f"{word}={'+'.join(translations)}"
        for word, translations in zip(alignment.source, partners, strict=True)
    ]
    return "  ".join(words + [f"={w}" for j, w in enumerate(alignment.target) if j not in linked])


def alignment_lines(
    alignments: Iterable[Alignment], style: str, heads: Any, offsets: bool, ranks: Ranks
) -> Iterable[str]:
    """Format alignments.

    `heads` is a choice of `Alignment.heads`, or None to leave them out of JSON.
    """
    if style.startswith("conllu"):
        side = int(style.endswith("target"))
        return (
            conllu_block(
                ranks.line(index),
                (result.source, result.target)[side],
                result.heads(heads or "model")[side],
            )
            for index, result in enumerate(alignments)
        )
    writers: dict[str, Callable[[Alignment], str]] = {
        "pharaoh": str,
        "tree": _tree,
        "jsonl": lambda alignment: _json(alignment, heads, offsets),
        "words": _words,
        "score": lambda alignment: "" if alignment.score is None else f"{alignment.score:.4f}",
    }
    return map(writers[style], alignments)
