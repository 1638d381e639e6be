"""Figures in which users' words come out as written, and saving them."""

import io
import logging
import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import cache
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.files import PathLike, write_atomically

try:
    import matplotlib
    from matplotlib import font_manager
    from matplotlib.figure import Figure
    from matplotlib.ft2font import FT2Font
except ImportError:
    raise InputError(
        "pictures need matplotlib. Install the extra: pip install '.[plot]'."
    ) from None

FORMATS = ("svg", "png", "pdf")
POINTS = 9
_LONGEST = 24  # characters of a label
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_CJK_PACKAGE = "noto_cjk_sans_jp_regular"


def label(word: str) -> str:
    word = word if len(word) <= _LONGEST else word[: _LONGEST - 1] + "…"
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], word)


def inches(text: str) -> float:
    """Estimate the width of a label."""
    return POINTS / 72 * sum(1.0 if unicodedata.east_asian_width(c) in "WF" else 0.62 for c in text)


@cache
def _fonts() -> dict[str, str]:
    """Find a file for each font family: matplotlib's own first, then the CJK one, then the
    system's.
    """
    manager = font_manager.fontManager
    fonts = {"DejaVu Sans": str(manager.findfont("DejaVu Sans"))}
    if find_spec(_CJK_PACKAGE):
        path = str(resources.files(_CJK_PACKAGE) / "NotoSansCJKjp-Regular.otf")
        manager.addfont(path)
        fonts[manager.ttflist[-1].name] = path
    for font in sorted(manager.ttflist, key=lambda font: font.fname):
        if font.style == "normal" and not font.fname.startswith(matplotlib.get_data_path()):
            fonts.setdefault(font.name, font.fname)
    return fonts


def text_style(labels: Iterable[str]) -> dict[str, Any]:
    """Options for drawing these labels: fonts that have their characters, and no markup."""
    missing = set("".join(labels)) | {"x"}
    families = []
    for family, path in _fonts().items():
        if missing and Path(path).exists():
            font = FT2Font(path)
            if found := {c for c in missing if font.get_char_index(ord(c))}:
                families.append(family)
                missing -= found
    if missing:
        logging.getLogger(__name__).warning(
            f"no installed font has {quote(''.join(sorted(missing)))}. Install one, or use SVG."
        )
    return {
        "family": [*families, "sans-serif"],
        "size": POINTS,
        "parse_math": False,
        "usetex": False,
    }


def render(figure: Figure, kind: str) -> bytes:
    """Render a figure, always to the same bytes. In SVG, words stay text."""
    out = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "itg", "pdf.fonttype": 42}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # `text_style` has said so
        dpi = min(130, 8000 / max(figure.get_size_inches()))
        figure.savefig(out, format=kind, dpi=dpi, metadata=undated, bbox_inches="tight")
    return out.getvalue()


def format_of(path: PathLike) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"cannot tell the format of {path}. End the name in .svg, .png or .pdf.")
    return kind


def save(figure: Figure, path: PathLike) -> None:
    data = render(figure, format_of(path))
    with write_atomically(path) as file:
        file.write(data)
