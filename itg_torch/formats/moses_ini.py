"""The syntax of a `moses.ini`: its settings, features and weights, and the files that it names.

The form from before Moses 2, with `[ttable-file]` and `[weight-t]`, is read as the newer one.
"""

import logging
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from itg_torch.formats.text import read_lines
from itg_torch.runtime.errors import InputError, at_line, name_of, quote
from itg_torch.runtime.files import PathLike

MAX_LINES = 100_000
_SECTION = re.compile(r"\[([\w-]+)\]")
_COMMENT = re.compile(r"(?:^|\s)#.*")
# For each old section of files: its class, the section of its weights, and its last fields.
_OLD_FILES = {
    "ttable-file": (
        "PhraseDictionaryMemory",
        "weight-t",
        "input-factor output-factor num-features",
    ),
    "lmodel-file": ("KENLM", "weight-l", "factor order"),
    "distortion-file": ("LexicalReordering", "weight-d", "input-factor type num-features"),
    "generation-file": ("Generation", "weight-generation", "num-features"),
}
_OLD_WEIGHTS = {
    "weight-d": "Distortion",
    "weight-w": "WordPenalty",
    "weight-u": "UnknownWordPenalty",
    "weight-i": "InputFeature",
}
_log = logging.getLogger(__name__)


class Setting(NamedTuple):
    line: int
    values: list[str]  # its lines


class Feature(NamedTuple):
    line: int
    kind: str  # its class
    name: str
    options: dict[str, str]


class FeatureWeights(NamedTuple):
    line: int
    values: list[float]


class Ini(NamedTuple):
    path: PathLike
    settings: dict[str, Setting]
    features: list[Feature]
    weights: dict[str, FeatureWeights]

    def error(self, line: int, message: str) -> InputError:
        return at_line(self.path, line, message)

    def warn(self, line: int, message: str) -> None:
        _log.warning(f"{name_of(self.path)}, line {line:,}: {message}")

    def number(self, line: int, name: str, text: str) -> int:
        if not re.fullmatch("[-+]?[0-9]{1,9}", text):
            raise self.error(line, f"{name} is {quote(text)}. Give one whole number.")
        return int(text)

    def file_of(self, feature: Feature) -> Path:
        """Find a feature's file as Moses does, or else beside the ini, in case the system has been
        moved.
        """
        if not (written := feature.options.get("path")):
            raise self.error(feature.line, f"{quote(feature.name)} has no file. Give it path=FILE.")
        given, folder = Path(written), Path(self.path).absolute().parent
        tails = [
            Path(*given.parts[start:]) for start in range(bool(given.anchor), len(given.parts))
        ]
        places = [given, *(base / tail for tail in tails for base in (folder, folder.parent))]
        names = (f"{place}{suffix}" for place in places for suffix in ("", ".gz"))
        found = [Path(name) for name in names if os.path.isfile(name)]
        if not found:
            raise self.error(
                feature.line,
                f"there is no file {quote(written, 200)}, here or beside the ini. Correct the path."
                " A binary table cannot be read: give the text that it was made from.",
            )
        is_as_written = str(found[0]).removesuffix(".gz") in (
            str(place).removesuffix(".gz") for place in (given, folder / given)
        )
        beside = folder / given
        if not is_as_written or (os.path.isfile(beside) and not beside.samefile(found[0])):
            self.warn(feature.line, f"{quote(written, 200)} is taken to be {found[0].absolute()}.")
        return found[0]


def is_ini(path: PathLike) -> bool:
    """Tell whether a file is text with sections, and not a saved system."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(1 << 16) if Path(path).is_file() else b""
    except OSError:
        return False
    has_section = re.search(rb"(?:^|[\r\n\xbf\xfe])\s*\[[a-z-]+\]", head.replace(b"\0", b""))
    return head[8:9] != b"{" and (bool(has_section) or Path(path).suffix == ".ini")


def _weights(ini: Ini, line: int, words: list[str]) -> FeatureWeights:
    try:
        values = list(map(float, words))
        if not values or not all(abs(value) <= 1e6 for value in values):
            raise ValueError
    except ValueError:
        message = f"{quote(' '.join(words))} is no list of weights. Give a line such as 'LM0= 0.5'."
        raise ini.error(line, message) from None
    return FeatureWeights(line, values)


def _add_feature(
    ini: Ini, counts: Counter[str], line: int, kind: str, options: dict[str, str]
) -> str:
    """Add a feature and return its name, which is its class and a count if the ini gives none."""
    name = options.pop("name", None)
    if name is None:
        name = f"{kind}{counts[kind]}"
        counts[kind] += 1
    if any(feature.name == name for feature in ini.features):
        raise ini.error(line, f"two features are named {quote(name)}. Rename one.")
    ini.features.append(Feature(line, kind, name, options))
    return name


def _modernise(ini: Ini, counts: Counter[str]) -> None:
    """Turn the old sections into features and weights."""
    left = {}
    for section in dict.fromkeys([*_OLD_WEIGHTS, *(old[1] for old in _OLD_FILES.values())]):
        if setting := ini.settings.pop(section, None):
            left[section] = _weights(ini, setting.line, " ".join(setting.values).split())

    def add(line: int, kind: str, options: dict[str, str], section: str, size: int) -> None:
        name = _add_feature(ini, counts, line, kind, options)
        if section in left:
            place, values = left[section]
            ini.weights[name] = FeatureWeights(place, values[:size])
            del values[:size]

    for section, kind in _OLD_WEIGHTS.items():
        if section in left:
            add(left[section].line, kind, {}, section, 1)
    for section, (kind, weights, keys) in _OLD_FILES.items():
        line, rows = ini.settings.pop(section, Setting(0, []))
        for *words, path in map(str.split, rows):
            options = dict(zip(reversed(keys.split()), reversed(words), strict=False))
            size = ini.number(line, "the number of scores", options.get("num-features", "1"))
            options |= {"input-factor": "0"} if options.get("input-factor") == "0-0" else {}
            is_other_lm = section == "lmodel-file" and words[:1] in (["0"], ["1"])
            name = ("SRILM", "IRSTLM")[int(words[0])] if is_other_lm else kind
            add(line, name, options | {"path": path}, weights, size)
    for section, (line, values) in left.items():
        if values:
            raise ini.error(
                line, f"[{section}] has more weights than scores. Remove {len(values)}."
            )


def read_ini(path: PathLike, encoding: str | None = None) -> Ini:
    """Read an ini. Lines before any section are taken for weights."""
    ini = Ini(path, {}, [], {})
    counts: Counter[str] = Counter()
    section = "weight"
    for number, written in enumerate(read_lines(path, encoding), 1):
        if number > MAX_LINES:
            raise ini.error(number, f"this has over {MAX_LINES:,} lines. Give the moses.ini.")
        line = _COMMENT.sub("", written).strip()
        if heading := _SECTION.fullmatch(line):
            section = heading[1]
            if section not in ("weight", "feature"):
                ini.settings.setdefault(section, Setting(number, []))
        elif line and section == "weight":
            name, _, rest = line.partition("#")[0].partition("=")
            ini.weights[name.strip()] = _weights(ini, number, rest.split() or [line])
        elif line and section == "feature":
            kind, *items = line.split()
            if not all("=" in item for item in items):
                raise ini.error(number, f"{quote(line)} is not 'Class key=value ...'. Correct it.")
            _add_feature(ini, counts, number, kind, dict(item.split("=", 1) for item in items))
        elif line:
            ini.settings[section].values.append(line)
    _modernise(ini, counts)
    if not ini.weights:
        raise InputError(f"{name_of(path)} has no weights. Give lines such as 'LM0= 0.5'.")
    return ini
