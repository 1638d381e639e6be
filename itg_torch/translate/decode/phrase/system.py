"""A phrase-based system for sentences and lattices (Zens et al. 2004, section 2)."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime.errors import SearchBudgetError, quote
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import ordered_map
from itg_torch.search.lattices import best_path
from itg_torch.translate.decode.phrase import beam_search, constraints, exact
from itg_torch.translate.decode.phrase.beam_search import MAX_CANDIDATES, Search
from itg_torch.translate.decode.phrase.model import Choices, PhraseModel, Weighted
from itg_torch.translate.decode.settings import PhraseSystemSettings
from itg_torch.translate.decode.translation import Translation, joined, pieces

_CONSTRAINTS = {
    "monotone": (constraints.LIMIT, 0),
    "limit": (constraints.LIMIT, 0),
    "free": (constraints.LIMIT, constraints.MAX_WORDS),
    "ibm": (constraints.IBM, 0),
    "itg": (constraints.ITG, 0),
    "itg-coverage": (constraints.ITG_COVERAGE, 0),
}
_PATHS_PER_TRANSLATION = 20  # many paths spell the same words


class Paths(NamedTuple):
    """A search's results, best first."""

    choices: Choices
    span: np.ndarray  # (paths, steps) in output order, padded with -1
    option: np.ndarray
    features: np.ndarray
    combinations: int


def _parts(lattice: Lattice, longest: int) -> Iterator[Lattice]:
    """Cut a lattice into parts of at most `longest` levels, at nodes of its best path."""
    if 0 < lattice.level[-1] <= longest:
        yield lattice
    elif lattice.level[-1]:
        path = best_path(lattice)
        if len(path) == 1:
            only = {name: getattr(lattice, name)[path] for name in Lattice._fields[1:5]}
            yield lattice._replace(**only).between(0, len(lattice.level) - 1)
            return
        for arcs in pieces(path, min(longest, len(path) - 1)):
            yield from _parts(
                lattice.between(lattice.start[arcs[0]], lattice.stop[arcs[-1]]), longest
            )


@dataclass(frozen=True)
class PhraseSystem:
    settings: PhraseSystemSettings
    model: PhraseModel

    def __post_init__(self) -> None:
        if misfit := self.model.layout.misfit(self.settings.weights):
            raise ValueError(misfit)
        if self.settings.moses and self.settings.moses.names.keys() - self.settings.weights.keys():
            raise ValueError("a named feature has no weights")

    @cached_property
    def _left_out(self) -> list[str]:
        """The features that the config turns off, and those that the exact programs do not know."""
        names: list[str] = [*self.settings.model.without]
        if self.settings.search.method != "dp":
            return names
        names += ["LM1", "Distortion0", "Orientation0"]
        names += [] if self._constraint[0] == constraints.ITG else ["Inversion0"]
        return names + ([] if self._is_monotone else self.model.layout.reorderings)

    @property
    def _is_monotone(self) -> bool:
        return self._constraint == (constraints.LIMIT, 0)

    @property
    def _has_early_distortion(self) -> bool:
        return self.settings.moses is not None and self.settings.moses.early_distortion

    @cached_property
    def weights(self) -> np.ndarray:
        used = {k: v for k, v in self.settings.weights.items() if k not in self._left_out}
        return self.model.layout.vector(used)

    @cached_property
    def _names(self) -> dict[str, str]:
        """The features that results list, with their names there. A weight of 0 hides none."""
        if self.settings.moses is not None:
            names = self.settings.moses.names
        else:
            has = {"LM1": bool(self.model.classes), "Template0": bool(self.model.templates)}
            has["Rules0"] = self.settings.lattice.level != "none"
            weighted = {name for name, values in self.settings.weights.items() if any(values)}
            names = {k: k for k in self.model.layout.sizes if has.get(k, True) or k in weighted}
        return {k: name for k, name in names.items() if k not in self._left_out}

    def warn_of_left_out(self) -> None:
        """Warn if a Moses system has a feature that the exact programs cannot score."""
        names = self.settings.moses.names if self.settings.moses else {}
        for name in self._left_out:
            is_constant = name == "Distortion0" and self._is_monotone
            if name in names and any(self.settings.weights[name]) and not is_constant:
                logging.getLogger(__name__).warning(
                    f"the exact program cannot score {quote(names[name])}, and leaves it out. Use"
                    " the beam."
                )

    @cached_property
    def _weighted(self) -> Weighted:
        return self.model.weighted(self.weights, self.settings.search.table_limit)

    @cached_property
    def _constraint(self) -> tuple[int, int]:
        name, _, size = self.settings.search.reordering.partition(":")
        return _CONSTRAINTS[name][0], int(size or _CONSTRAINTS[name][1])

    def _beam(self, choices: Choices, rules: list[float], count: int) -> tuple[np.ndarray, int]:
        search = self.settings.search
        steps = np.full((count, choices.spans.level[-1]), ABSENT)
        place = self.model.layout.place
        distortion = -float(self.weights[place["Distortion0"].start])
        oriented = bool(self.weights[place["Orientation0"]].any() or self.model.reorderings)
        scores = distortion, self._has_early_distortion, rules[0], rules[1]
        sizes = search.pops, search.stack
        settings = Search._make(
            (*self._constraint, *scores, oriented, self.model.hierarchical, *sizes)
        )

        problem = choices.options, choices.spans, *self._weighted.languages
        found, work = beam_search.search(*problem, settings, steps)
        if not found:  # every kept hypothesis ran into a dead end; monotone search has none
            monotone = settings._replace(constraint=constraints.LIMIT, size=0)
            found, work = beam_search.search(*problem, monotone, steps)
        if found == ABSENT:
            raise SearchBudgetError(
                f"a stack has over {MAX_CANDIDATES:,} candidates. Lower --stack."
            )
        return steps[:found], work

    def search(self, lattice: Lattice, count: int) -> Paths:
        """Find the best paths through a lattice of 1 to MAX_WORDS levels."""
        model = self.model
        search = self.settings.search
        moses = self.settings.moses
        choices = model.choices(lattice, self._weighted, moses.most_nodes if moses else None)
        rules = (self.weights[model.layout.place["Inversion0"]] * model.rule_scores()).tolist()
        if search.method == "dp":
            language = self._weighted.languages[0]
            steps, work = exact.search(
                choices, model.words, language, rules, self._constraint, search.max_items
            )
        else:
            steps, work = self._beam(choices, rules, count)
        span = steps >> 32
        option = np.where(steps < 0, ABSENT, steps & 0xFFFFFFFF)
        features = model.features(choices, span, option, self._has_early_distortion)
        return Paths(choices, span, option, features, work)

    def spell(self, lattice: Lattice, paths: Paths) -> Iterator[list[str]]:
        """Yield the target words of each path."""
        known = self.model.spellings
        pad = self.model.table.pad
        used = np.unique(paths.option)
        targets = paths.choices.phrases.target[used].tolist()
        labels = lattice.labels
        spelt: dict[int, list[str]] = {
            option: [
                known[w] if w < len(known) else labels[w - len(known)] for w in numbers if w != pad
            ]
            for option, numbers in zip(used.tolist(), targets, strict=True)
        } | {ABSENT: []}
        return ([word for option in row for word in spelt[option]] for row in paths.option.tolist())

    def _describe(self, lattice: Lattice, paths: Paths, row: int, target: list[str]) -> Translation:
        phrases = paths.choices.phrases
        used = paths.span[row] >= 0
        arcs = paths.choices.arcs[paths.span[row, used]]
        option = paths.option[row, used]
        step, place = np.nonzero(phrases.target[option] != self.model.table.pad)
        linked = phrases.masks[option][step, place, None] >> np.arange(arcs.shape[1]) & 1
        j, within = np.nonzero(linked & (arcs[step] >= 0))
        if lattice.reorders:
            source = lattice.words
            i = lattice.word[arcs[step[j], within]]
        else:
            path = np.sort(arcs[arcs >= 0])
            source = [lattice.words[word] for word in lattice.word[path]]
            i = np.searchsorted(path, arcs[step[j], within])
        features = paths.features[row]
        links = sorted(zip(i.tolist(), j.tolist(), strict=True))
        named = {
            name: features[self.model.layout.place[k]].tolist() for k, name in self._names.items()
        }
        score = float((features * self.weights).sum())
        proven = self.settings.search.method == "dp"
        return Translation(source, target, links, score, paths.combinations, proven, named)

    def _translate(self, lattice: Lattice, best: int) -> Translation:
        paths = self.search(lattice, 1 if best == 1 else best * _PATHS_PER_TRANSLATION)
        results: dict[tuple[str, ...], Translation] = {}
        for row, target in enumerate(self.spell(lattice, paths)):
            if tuple(target) not in results and len(results) < best:
                results[tuple(target)] = self._describe(lattice, paths, row, target)
        first, *others = results.values()
        return replace(first, alternatives=others)

    def stream(self, lattices: Iterable[Lattice], run: Run) -> Iterator[Translation]:
        def whole(lattice: Lattice) -> Translation:
            parts = list(_parts(lattice, self.settings.search.piece))
            if len(parts) == 1:
                return self._translate(parts[0], self.settings.search.best)
            results = [self._translate(part, 1) for part in parts]
            if not lattice.reorders:
                return joined(results)
            return replace(joined([replace(r, source=[]) for r in results]), source=lattice.words)

        return ordered_map(whole, lattices, run.threads)
