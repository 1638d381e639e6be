"""A translation or a lattice as one line of text, in each output format."""

from collections.abc import Callable, Iterable
from dataclasses import asdict

from itg_torch.formats.lattices import Lattice, plf_lines
from itg_torch.formats.links import format_pharaoh
from itg_torch.formats.moses import nbest_line
from itg_torch.formats.records import json_line
from itg_torch.search.lattices import best_path
from itg_torch.translate.decode.translation import Translation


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
    """Format translations.

    With `shows_path`, each also has the words that it took from a lattice.
    """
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
