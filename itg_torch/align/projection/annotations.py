"""Carrying spans and labels from a source to its translation."""

from collections.abc import Mapping, Sequence
from operator import index
from typing import Any

import numpy as np

from itg_torch.align.projection.atom_links import Aligned
from itg_torch.align.projection.atoms import Atoms
from itg_torch.align.projection.candidates import Evidence, Span
from itg_torch.align.projection.choice import choose, options_for, parents_of
from itg_torch.formats.labels import SchemeEvidence, checked_scheme, labelled_spans, labels_of
from itg_torch.runtime.errors import InputError, counted, quote

_LEAST = 0.1  # how sure a span's best link or copy must be
_KEYS = ("start", "end"), ("start_offset", "end_offset")  # Label Studio's and spaCy's; doccano's


def _keys(span: Any) -> tuple[Any, Any]:
    """Tell where a span keeps its start and its end."""
    if isinstance(span, Mapping):
        return next((keys for keys in _KEYS if keys[0] in span), _KEYS[0])
    return 0, 1


def _checked(span: Any, length: int, noun: str) -> Span:
    try:
        start, stop = (index(span[key]) for key in _keys(span))
        if not isinstance(span, Sequence | Mapping | np.ndarray) or not 0 <= start < stop <= length:
            raise ValueError
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"{quote(str(span))} is no span of the source's {counted(length, noun)}. Give its"
            f" first {noun}, counted from 0, and the one after its last."
        ) from None
    return start, stop


def _moved(span: Any, place: Span, text: str) -> Any:
    """Copy a span to another place, which holds that `text`."""
    if not isinstance(span, Mapping):
        return (*place, *span[2:])
    moved = {**span, **dict(zip(_keys(span), place, strict=True))}
    return moved | {"text": text} if "text" in span else moved


def _projected(pair: Aligned, source: Atoms, target: Atoms, spans: list[Span]) -> list[Span | None]:
    """Project spans of atoms. Those that hold each other still do, and all others lie apart."""
    evidence = Evidence(pair, source, target)
    distinct = sorted(set(spans), key=lambda span: (span[0], -span[1]))
    options = [options_for(evidence, span, _LEAST) for span in distinct]
    found = dict(zip(distinct, choose(options, parents_of(distinct)), strict=True))
    return [found[span] for span in spans]


def project_spans(pair: Aligned, given: Sequence[Any]) -> list[Any]:
    """Project spans of tokens."""
    spans = [_checked(span, len(pair.source), "token") for span in given]
    if not spans:
        return []
    atoms = Atoms.of_tokens(pair.source), Atoms.of_tokens(pair.target, pair._text(1))
    found = zip(given, _projected(pair, *atoms, spans), strict=True)
    return [x and _moved(span, x, " ".join(pair.target[slice(*x)])) for span, x in found]


def project_characters(pair: Aligned, given: Sequence[Any], texts: Sequence[str]) -> list[Any]:
    """Project spans of characters, in the two `texts` that the pair's tokens were cut from."""
    spans = [_checked(span, len(texts[0]), "character") for span in given]
    if not spans:
        return []
    source, target = Atoms.of_text(texts[0], pair.source), Atoms.of_text(texts[1], pair.target)
    found = _projected(pair, source, target, [source.touching(*span) for span in spans])
    places = (span and target.characters(span) for span in found)
    return [
        x and _moved(span, x, texts[1][slice(*x)]) for span, x in zip(given, places, strict=True)
    ]


def project_labels(
    pair: Aligned, labels: Sequence[str], scheme: str | None = None
) -> tuple[list[str], list[bool]]:
    """Return the target's labels, and whether each of the source's spans found a counterpart."""
    if len(labels) != len(pair.source):
        raise InputError(
            f"there are {counted(len(labels), 'label')} for {counted(len(pair.source), 'token')}."
            " Give one for each token of the source, before or after any tokenising."
        )
    if scheme is None:
        evidence = SchemeEvidence()
        evidence.add(labels)
        # One sentence cannot tell IO from IOB1, which keeps two neighbours of a kind apart.
        scheme = "IOB1" if evidence.scheme == "IO" else evidence.scheme
    found = project_spans(pair, labelled_spans(labels))
    written = labels_of(list(filter(None, found)), len(pair.target), checked_scheme(scheme))
    return written, list(map(bool, found))
