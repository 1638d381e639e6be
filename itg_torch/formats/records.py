"""Sentence pairs from records with named fields: JSON Lines, and a data set's rows."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from itg_torch.formats import columns as naming
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

# JSON allows these raw, but some readers end a line at them.
_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}
MAX_DEPTH = 64  # of JSON and XML
_NOT_A_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]++')
_SURROGATE = re.compile("[\0\ud800-\udfff]")
_STRING = r'"(?:[^"\\]|\\.)*+"'
# An object; or arrays that start with an object or a string, perhaps after numbers and nulls.
_OPENING = re.compile(
    rf'\s*(?:\{{\s*{_STRING}\s*:|(?:\[\s*)++(?:\{{\s*"|(?:(?:-?\d+|null)\s*,\s*)*+{_STRING}\s*[,\]]))'
)
Path = tuple[Any, ...]  # the keys that lead to a field


def _paths(record: Any, depth: int = 0) -> Iterator[Path]:
    for key, value in record.items() if isinstance(record, Mapping) else enumerate(record):
        if isinstance(value, Mapping) and depth < MAX_DEPTH:
            yield from ((key, *rest) for rest in _paths(value, depth + 1))
        else:
            yield (key,)


def is_missing(value: Any) -> bool:
    """Tell whether a value marks an empty cell, as None, NaN and pandas's NA do."""
    is_nan = isinstance(value, float) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ == "NAType"


class Picker:
    """Takes two fields of each record. They are chosen among those of the first."""

    def __init__(self, columns: Columns | None, ordered: bool = False) -> None:
        self._columns = columns
        self._ordered = ordered
        self._chosen: list[Path] = []

    def _choose(self, record: Any) -> list[Path]:
        paths = list(_paths(record))
        if isinstance(record, Mapping):
            names = [".".join(map(str, path)) for path in paths]
            ordered = self._ordered
        else:
            names = list(getattr(record, "_fields", [f"item {k + 1}" for (k,) in paths]))
            ordered = True
        return [paths[place] for place in naming.choose(names, self._columns, ordered)]

    def __call__(self, record: Any) -> tuple[Any, Any]:
        self._chosen = self._chosen or self._choose(record)
        source, target = (self._field(record, path) for path in self._chosen)
        return source, target

    def _field(self, record: Any, path: Path) -> Any:
        value = record
        try:
            for key in path:
                value = None if is_missing(value) else value[key]
            if isinstance(record, str):
                raise TypeError
        except (LookupError, TypeError):
            there = _paths(record) if isinstance(record, Mapping) else ()
            wanted, *names = (".".join(map(str, keys)) for keys in (path, *there))
            raise UnclearError(f"this lacks {quote(wanted)}, which the first has", names) from None
        return "" if is_missing(value) else value


def parse_json(line: str, path: PathLike, number: int, **options: Any) -> Any:
    """Parse one line of JSON, refusing one that is nested too deeply."""
    if line.count("{") + line.count("[") > MAX_DEPTH:
        depth = 0
        for bracket in _NOT_A_BRACKET.sub("", line):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_DEPTH:
                raise at_line(path, number, f"this is nested over {MAX_DEPTH} deep. Flatten it.")
    try:
        return json.loads(line, strict=False, **options)
    except ValueError as error:
        cause = f"{error.msg}, at character {error.colno}" if hasattr(error, "colno") else error  # type: ignore[attr-defined]
        message = f"this is not JSON ({cause}). Put one whole record on each line."
        raise at_line(path, number, message) from None


def is_json(line: str, path: PathLike) -> bool:
    """Tell from its first line whether a file is JSON.

    A line with bars or tabs outside strings is not.
    """
    if not _OPENING.match(line) and not re.search(r"\.(nd)?jsonl?\b", name_of(path)[-12:]):
        return bool(re.fullmatch(r"[\[{\s]+", line))
    return not re.search(r"\t|\|\|\|", re.sub(r'"(?:[^"\\]|\\.)*+"?', "", line.strip()))


def _sentence(value: Any) -> str | None:
    """Convert a string or a list of tokens to a line, or return None if it is not text.

    A space inside a token becomes U+00A0, so that positions stay true.
    """
    if isinstance(value, list) and all(isinstance(token, str) and token for token in value):
        value = " ".join(re.sub("[ \t\r\n]", "\xa0", token) for token in value)
    if not isinstance(value, str) or _SURROGATE.search(value):
        return None
    return value.replace("\n", " ").replace("\r", " ")


def json_pairs(
    lines: Iterable[str], path: PathLike, columns: Columns | None, before: int = 0
) -> Iterator[tuple[str, str]]:
    """Yield a pair for each line, which holds an object or an array."""
    pick = Picker(columns)
    for number, line in enumerate(lines, before + 1):
        if not line.strip():
            yield "", ""
            continue
        record = parse_json(line, path, number, parse_int=str, parse_float=str)
        if not isinstance(record, dict | list) or (
            isinstance(record, list) and any(isinstance(item, dict) for item in record)
        ):
            raise _not_lines(path, number)
        try:
            source, target = map(_sentence, values := pick(record))
        except UnclearError as error:
            raise at_line(path, number, str(error)) from None
        if source is None or target is None:
            found = quote(str(values[source is not None]))
            raise at_line(path, number, f"{found} is not text. Give a string or a list of tokens.")
        yield source, target


def _not_lines(path: PathLike, number: int) -> InputError:
    message = "this is not one pair's record. Give JSON Lines, with one object on each line."
    return at_line(path, number, message)


def json_line(record: Any) -> str:
    return json.dumps(record, ensure_ascii=False).translate(_LINE_BREAKS)
