"""The settings of a `moses.ini`. Each is obeyed, changes no output, or is named in a message."""

from typing import Any, NamedTuple

from itg_torch.formats.moses import MAX_READ
from itg_torch.formats.moses_ini import Ini, Setting
from itg_torch.runtime.errors import quote

MOST_OPTIONS = 10_000  # for a source phrase
_POPS_A_HYPOTHESIS = 5  # as in the default search
# These settings concern threads, caches and logs, and change no output.
_HARMLESS = """threads th verbose v description minphr-memory minlexr-memory use-persistent-cache
    persistent-cache-size clean-lm-cache""".split()
_ON = ("", "1", "true", "yes", "on")
_OFF = ("0", "false", "no", "off", "pass-through")
_ZERO_IS_NOT_OFF = (
    "beam-threshold",
    "max-partial-trans-opt",
    "max-trans-opt-per-coverage",
    "time-out",
)
_SHORT = {
    "dl": "distortion-limit",
    "s": "stack",
    "edc": "early-distortion-cost",
    "r": "recover-input-path",
    "cbp": "cube-pruning-pop-limit",
}
_REMEDIES = {
    "n-best-list": "Give --nbest.",
    "input-file": "Give the text as an argument.",
    "print-alignment-info": "Give --format links.",
    "report-segmentation": "Give --format links.",
    "beam-threshold": "The search is pruned by --pops and --stack.",
    "weight-file": "Sparse features are left out.",
}


class Asked(NamedTuple):
    search: dict[str, Any]  # as in a config
    moses: dict[str, Any]
    longest: int  # words of a source phrase


class _Reader:
    """Removes each setting that it reads from a copy, so that the unknown ones are left."""

    def __init__(self, ini: Ini) -> None:
        self.ini = ini
        self.left = {_SHORT.get(name, name): setting for name, setting in ini.settings.items()}

    def number(self, name: str, default: int) -> int:
        if name not in self.left:
            return default
        line, values = self.left.pop(name)
        words = " ".join(values).split()
        return self.ini.number(
            line, f"[{name}]", words[0] if name == "ttable-limit" and words else " ".join(words)
        )

    def flag(self, name: str) -> bool:
        line, values = self.left.pop(name, Setting(0, ["0"]))
        if (value := " ".join(values).lower()) not in _ON + _OFF:
            raise self.ini.error(line, f"[{name}] is {quote(value)}. Give 1 or 0.")
        return value in _ON

    def require(self, name: str, allowed: tuple[str, ...], why: str) -> str:
        line, values = self.left.pop(name, Setting(0, []))
        value = " ".join(" ".join(values).split()) or allowed[0]
        if value not in allowed:
            raise self.ini.error(line, f"[{name}] is {quote(value)}, but {why}.")
        return value


def options_limit(limit: int) -> int:
    """Convert Moses's limit on a phrase's options, in which 0 means no limit."""
    return min(limit, MOST_OPTIONS) if limit > 0 else MOST_OPTIONS


def asked_by(ini: Ini) -> Asked:
    """Read an ini's settings. The jump limit is 6 for bare weights, and none for a whole ini."""
    reader = _Reader(ini)
    unfactored = "only words are translated, not factors. Use a system without them"
    reader.require("input-factors", ("0",), unfactored)
    reader.require("output-factors", ("0",), unfactored)
    reader.require("mapping", ("0 T 0", "T 0"), "one phrase table is read. Use a system with one")
    reader.require("search-algorithm", ("0", "1"), "only phrase-based search is done. Give 0 or 1")
    kind = reader.require("inputtype", ("0", "2"), "input is text (0) or lattices (2). Give PLF")
    jumps = reader.number("distortion-limit", -1 if ini.features else 6)
    search: dict[str, Any] = {"reordering": f"limit:{jumps}" if 0 <= jumps < 1000 else "free"}
    if stack := reader.number("stack", 0):
        search["stack"] = min(max(stack, 1), 10**6)
        search["pops"] = min(max(_POPS_A_HYPOTHESIS * stack, 1000), 10**6)
    is_cube = "1" in ini.settings.get("search-algorithm", Setting(0, [])).values
    if (pops := reader.number("cube-pruning-pop-limit", 1000)) and is_cube:
        search["pops"] = min(max(pops, 1), 10**6)
    search["table_limit"] = options_limit(reader.number("ttable-limit", 20))
    moses: dict[str, Any] = {
        "lattices": kind == "2",
        "shows_path": reader.flag("recover-input-path"),
        "early_distortion": reader.flag("early-distortion-cost"),
    }
    longest = reader.number("max-phrase-length", 20 if ini.features else MAX_READ)
    if kind == "2" and ini.features:
        moses["most_nodes"] = max(longest, 1)
    for name, (line, values) in reader.left.items():
        is_off = " ".join(values).lower() in _OFF and name not in _ZERO_IS_NOT_OFF
        if name not in _HARMLESS and not is_off:
            remedy = _REMEDIES.get(name, "The output may differ from Moses's.")
            ini.warn(line, f"[{name}] is not obeyed. {remedy}")
    return Asked(search, moses, longest)
