"""An alignment or a translation as one line of text, in each output format."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from itg_torch.decode.translation import Translation
from itg_torch.formats.lattices import Lattice, plf_lines
from itg_torch.formats.links import format_pharaoh
from itg_torch.formats.moses import nbest_line
from itg_torch.formats.treebanks import conllu_block
from itg_torch.pipeline.alignment import Alignment
from itg_torch.runtime.ranks import Ranks
from itg_torch.search.lattices import best_path

# JSON allows these raw, but some readers end a line at them.
_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}


def json_line(record: Any) -> str:
    return json.dumps(record, ensure_ascii=False).translate(_LINE_BREAKS)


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
    """`word=its+partners` for every source word, then `=word` for unaligned target words."""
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
    """`heads` is a choice of `Alignment.heads`, or None to leave them out of JSON."""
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


def lattice_lines(lattices: Iterable[Lattice], style: str) -> Iterable[str]:
    def best(lattice: Lattice) -> str:
        arcs = best_path(lattice)
        order = lattice.word[arcs].tolist()
        text = " ".join(map(lattice.words.__getitem__, order))
        return f"{text} ||| {' '.join(map(str, order))}" if style == "order" and order else text

    return plf_lines(lattices) if style == "plf" else map(best, lattices)


def translation_lines(
    results: Iterable[Translation], style: str, shows_path: bool = False
) -> Iterable[str]:
    """If it `shows_path`, text and n-best lists have the words that were taken from a lattice."""
    if style == "nbest":
        return (
            nbest_line(number, candidate.target, candidate.features, candidate.score)
            + f" ||| {' '.join(candidate.source)}" * shows_path
            for number, result in enumerate(results)
            for candidate in (result, *result.alternatives)
        )
    writers: dict[str, Callable[[Translation], str]] = {
        "text": lambda result: f"{' '.join(result.source)} ||| " * shows_path + str(result),
        "links": lambda result: (
            f"{result} ||| {format_pharaoh(result.links)}" if result.target else ""
        ),
        "tree": lambda result: result.tree.bracketed(result.source, result.target),
        "jsonl": lambda result: json_line(asdict(result)),
    }
    return map(writers[style], results)
