"""Choosing the source and the target among the languages of a unit of TMX or XLIFF."""

from itg_torch.formats import columns as naming
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.runtime.errors import quote

Sides = list[int | None]  # the places of the source and the target. A unit may lack either


def _is_another(language: str, known: str) -> bool:
    return not naming.matches(known, [language])


class LanguageChoice:
    """Takes the same two languages from every unit, or raises `UnclearError`."""

    def __init__(self, columns: Columns | None) -> None:
        self._columns = columns
        self._wanted = [str(wanted) for wanted in columns or ()]
        self._sides: dict[tuple[str, ...], Sides] = {}
        self._seen: dict[str, None] = {}
        self._is_found = [False, False]

    def __call__(self, languages: tuple[str, ...], declared: str | None) -> Sides:
        """Choose for a unit. `declared` is TMX's `srclang`, and None in XLIFF."""
        if languages not in self._sides:
            self._seen |= dict.fromkeys(languages)
            if declared is None:
                self._sides[languages] = self._in_xliff(languages)
            else:
                self._sides[languages] = self._in_tmx(languages, declared)
        return self._sides[languages]

    def check_found(self) -> None:
        """Refuse, after the last unit, a column that none of them had."""
        for wanted, is_found in zip(self._columns or (), self._is_found, strict=False):
            if self._seen and not is_found:
                raise UnclearError(f"no unit has {quote(str(wanted))}", list(self._seen))

    def _in_xliff(self, languages: tuple[str, ...]) -> Sides:
        if self._columns is None:
            if self._sides and any(map(_is_another, languages, next(iter(self._sides)))):
                raise UnclearError("the file has several pairs of languages", list(self._seen))
            return [0, 1]
        names = [
            next((w for w in self._wanted if w.lower() == side), language or side)
            for side, language in zip(("source", "target"), languages, strict=True)
        ]
        places = self._matched(names)
        return places if None not in places else [None, None]

    def _in_tmx(self, languages: tuple[str, ...], declared: str) -> Sides:
        if self._columns is None:
            if not self._wanted:
                self._wanted = [declared] if declared else list(languages[:1])
            source = naming.matches(self._wanted[0], languages)[:1] if languages else []
            others = [name for k, name in enumerate(languages) if k not in source]
            self._wanted += others[: 2 - len(self._wanted)]
            if len(others) > 1 or (others and _is_another(others[0], self._wanted[1])):
                raise UnclearError("it is unclear which languages to take", list(self._seen))
            return [source[0] if source else None, languages.index(others[0]) if others else None]
        for side, wanted in enumerate(self._wanted):  # a number counts in the first unit
            if naming.is_number(wanted) and 0 < int(wanted) <= len(languages):
                self._wanted[side] = languages[int(wanted) - 1]
        return self._matched(list(languages))

    def _matched(self, names: list[str]) -> Sides:
        found = [naming.matches(wanted, names) for wanted in self._wanted]
        if found[0] == found[1] and len(found[0]) == 1:  # it lacks one of a language's two forms
            exact = [naming.matches(wanted, names, by_language=False) for wanted in self._wanted]
            found = found if exact[0] and exact[1] else exact
        if any(len(places) > 1 for places in found) or (found[0] and found[0] == found[1]):
            naming.choose(names, self._wanted, ordered=False)  # which says why
        self._is_found = [a or bool(b) for a, b in zip(self._is_found, found, strict=True)]
        return [places[0] if places else None for places in found]
