"""What the names of columns say, and choosing the source and the target among them."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

from itg_torch.runtime.errors import InputError, quote

Columns = Sequence[str | int]  # the source's and the target's: a name, a language, or a number
SOURCE, TARGET = range(2)
_FOR_SOURCE = """source src original orig input from quelle ausgangstext quelltext origen fuente
    origem sorgente 原文 源文 源语言 оригинал"""
_FOR_TARGET = """target tgt trg tar translation translated output reference ref to ziel zieltext
    übersetzung destino traducción traduction cible traduzione tradução
    译文 訳文 目标语言 перевод"""
_ROLES = dict.fromkeys(_FOR_SOURCE.split(), SOURCE) | dict.fromkeys(_FOR_TARGET.split(), TARGET)
_GENERIC = """text texts sentence sentences sent segment segments seg string word words term terms
    phrase content lang language col column headword lemma""".split()
# These read as a header, but also translate each other, and so may be a real pair.
_ALSO_WORDS = "it-es it-se an-en no-ne ja-da ja-si da-si de-el de-la el-la per-por".split()
_SMALL_WORDS = "am an as be he is my no or so".split()  # likewise, beside most others
_CODE = re.compile(r"([a-z]{2,3})(?:[-_](?:[a-z]{4}|[a-z]{2}|\d{3})){0,2}")
_NAMING = ("en", "de", "es", "fr", "it", "pt", "ru", "zh", "ja")  # whose names for others count
_LONGEST = 48  # characters of a name that can say something
_LISTED = 12  # names in a message


@cache
def _names_in(locale: str) -> dict[str, str]:
    """Map the names of languages in one locale to their codes, from the Unicode CLDR."""
    from babel import Locale

    return {
        name.casefold(): code.partition("_")[0] for code, name in Locale(locale).languages.items()
    }


@cache
def _own_names() -> dict[str, str]:
    from babel import localedata

    codes = (code for code in _codes().values() if localedata.exists(code))
    return {
        localedata.load(c, False)["languages"].get(c, c).casefold(): c for c in sorted(set(codes))
    }


@cache
def _codes() -> dict[str, str]:
    """Map each language's codes of two and of three letters to that of two."""
    from babel.core import get_global

    short = {code: code for code in _names_in("en").values() if len(code) == 2}
    aliases = get_global("language_aliases").items()
    return short | {code: usual for code, usual in aliases if len(code) == 3 and usual in short}


def _language(word: str, thorough: bool) -> str | None:
    code = _CODE.fullmatch(word)
    if code and (code[1] in _codes() or re.fullmatch("[a-z]{3}_[a-z]{4}", word)):
        return _codes().get(code[1], code[1])
    found = next(filter(None, (_names_in(locale).get(word) for locale in _NAMING)), None)
    return found or (_own_names().get(word) if thorough else None)


class Meaning(NamedTuple):
    """What a column's name says: its role and its language. A name such as "Text" has neither."""

    role: int | None
    language: str | None


@lru_cache(1024)
def meaning_of(name: str, thorough: bool = False) -> Meaning | None:
    """Interpret a column's name, or return None if it has other words than those that name columns.

    With `thorough`, which takes a while, every language is also known by its name for itself.
    """
    bare, _, remark = name.strip().rstrip(":").partition("(")
    words = re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", bare).casefold())
    if not 0 < len(words) <= 4 or len(name) > _LONGEST or re.search(r"[!?,;]|\.\s*$", bare):
        return None
    roles = {_ROLES[word] for word in words if word in _ROLES}
    rest = [word for word in words if word not in _ROLES and word not in _GENERIC]
    if rest in (["1"], ["2"]) and len(words) > 1:
        roles, rest = roles or {int(rest[0]) - 1}, []
    language = _language(remark.strip(" )").casefold(), thorough) if remark else None
    if rest:
        language = _language(("_" if "_" in bare else " ").join(rest), thorough)
        if language is None and " " not in bare:  # such as de-AT
            language = _language("-".join(rest), thorough)
        if language is None:
            return None
    return Meaning(roles.pop() if roles else None, language) if len(roles) < 2 else None


def _meanings(names: Sequence[str]) -> list[Meaning | None]:
    found = [meaning_of(name) for name in names]
    if sum(bool(meaning and meaning.language) for meaning in found) != 1:
        return found
    return [meaning or meaning_of(name, True) for meaning, name in zip(found, names, strict=True)]


def _are_sides(a: Meaning, b: Meaning) -> bool:
    if a.language and b.language and a.language != b.language:
        return True
    if a.role is not None and b.role is not None:
        return a.role != b.role
    one, other = (a, b) if a.role is not None else (b, a)
    return one.role is not None and (one.role == TARGET or bool(other.language))


def _named_sides(names: Sequence[str]) -> list[tuple[int, int]]:
    """List the pairs of columns whose names contrast, as two languages or as source and target."""
    if sum(0 < len(name) <= _LONGEST and len(name.split()) <= 4 for name in names) < 2:
        return []
    known = [(k, meaning) for k, meaning in enumerate(_meanings(names[:64])) if meaning]
    return [(i, j) for i, a in known for j, b in known if i < j and _are_sides(a, b)]


def may_be_words(names: Sequence[str]) -> bool:
    """Tell whether two cells that read as a header could also be a word and its translation."""
    filled = [name.strip() for name in names if name.strip()]
    if len(filled) != 2 or all(map(str.isupper, filled)):
        return False
    a, b = map(str.casefold, filled)
    if f"{a}-{b}" in _ALSO_WORDS or f"{b}-{a}" in _ALSO_WORDS:
        return True
    if "from" in (a, b) or "to" in (a, b):
        return {a, b} != {"from", "to"}
    two_kinds_of_code = {len(a), len(b)} == {2, 3} and (a + b).isascii()
    return two_kinds_of_code or ("en" not in (a, b) and (a in _SMALL_WORDS or b in _SMALL_WORDS))


def is_header(names: Sequence[str]) -> bool:
    """Tell whether cells are plainly the names of columns or of languages."""
    return bool(_named_sides(names))


def evident(names: Sequence[str], ordered: bool) -> tuple[int, int] | None:
    """Return the source and target columns if their roles name them, or if just two are
    `ordered`.
    """
    meanings = [meaning_of(name.rpartition(".")[2]) for name in names]
    by_role = [[k for k, m in enumerate(meanings) if m and m.role == role] for role in range(2)]
    if list(map(len, by_role)) == [1, 1]:
        return by_role[SOURCE][0], by_role[TARGET][0]
    named = [k for k, name in enumerate(names) if name.strip()]
    if not ordered or len(named) != 2:
        return None
    first, second = named
    is_reversed = by_role[SOURCE] == [second] or by_role[TARGET] == [first]
    return (second, first) if is_reversed else (first, second)


def only_sides(names: Sequence[str]) -> tuple[int, int] | None:
    """Do as `evident`, but also accept two languages among other columns."""
    sides = [(i, j) for i, j in _named_sides(names) if names[i].strip().lower() != "id"]
    return evident(names, True) or (sides[0] if len(sides) == 1 else None)


def is_number(wanted: str | int) -> bool:
    return isinstance(wanted, int) or bool(re.fullmatch("[0-9]{1,9}", wanted))


def matches(wanted: str | int, names: Sequence[str], by_language: bool = True) -> list[int]:
    """Find the columns that fit best: by name, else by a dotted name's last part, else by
    language.
    """

    def plain(name: str) -> str:
        return " ".join(name.casefold().replace("_", "-").split())

    text = str(wanted)
    for fits in (
        lambda name: name == text,
        lambda name: plain(name) == plain(text),
        lambda name: plain(name).endswith(f".{plain(text)}"),
    ):
        if found := [k for k, name in enumerate(names) if fits(name)]:
            return found
    if is_number(wanted):
        return [int(wanted) - 1] if 0 < int(wanted) <= len(names) else []
    meaning = meaning_of(text, True) if by_language else None
    if meaning is None or not (meaning.language or meaning.role is not None):
        return []
    meanings = _meanings([name.rpartition(".")[2] for name in names])
    field = "language" if meaning.language else "role"
    return [k for k, m in enumerate(meanings) if m and getattr(m, field) == getattr(meaning, field)]


def checked(columns: Any) -> Columns | None:
    is_pair = isinstance(columns, tuple | list) and len(columns) == 2
    if columns is not None and not (is_pair and all(type(c) in (str, int) for c in columns)):
        raise InputError(f"columns is {quote(str(columns))}. Give two, such as ('en', 'es').")
    return columns


def listing(names: Sequence[str]) -> str:
    shown = [f"{k} {quote(name, 30)}" for k, name in enumerate(names[:_LISTED], 1)]
    return ", ".join(shown + ["..."] * (len(names) > _LISTED)) or "none"


class UnclearError(Exception):
    """The columns could not be chosen. A reader adds the place to this cause and remedy."""

    def __init__(self, cause: str, names: Sequence[str]) -> None:
        super().__init__(
            f"{cause}. There are: {listing(names)}. Give --columns SOURCE TARGET (columns= in"
            " Python), each a name, a language or a number from 1."
        )


def choose(names: Sequence[str], columns: Columns | None, ordered: bool) -> tuple[int, int]:
    """Return the indices of the source and the target column, or raise `UnclearError`."""
    if columns is None:
        if sides := evident(names, ordered):
            return sides
        raise UnclearError("it is unclear which are the source and the target", names)
    source, target = found = [matches(wanted, names) for wanted in columns]
    for wanted, places in zip(columns, found, strict=True):
        if len(places) != 1:
            raise UnclearError(f"{len(places) or 'no'} columns fit {quote(str(wanted))}", names)
    if source == target:
        raise UnclearError("the source and the target are the same column", names)
    return source[0], target[0]
