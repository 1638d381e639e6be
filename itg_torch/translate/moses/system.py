"""A phrase-based system from the features of a `moses.ini`, and the files that they name."""

import logging
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from itg_torch.formats import arpa, configs, moses
from itg_torch.formats.moses import BARS, Entries
from itg_torch.formats.moses_ini import Feature, Ini, read_ini
from itg_torch.formats.orientations import Kind, Reordering, read_reordering
from itg_torch.runtime.errors import InputError, counted, name_of, quote
from itg_torch.runtime.files import PathLike
from itg_torch.translate.decode.phrase.features import FEATURES, reordering_name
from itg_torch.translate.decode.phrase.model import PhraseModel
from itg_torch.translate.decode.phrase.system import PhraseSystem
from itg_torch.translate.decode.settings import PhraseSystemSettings
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.moses.settings import asked_by, options_limit
from itg_torch.translate.phrases.table import PhraseTable

_TABLE, _LM, _REORDERING = "TranslationModel", "LM", "LexicalReordering"
_PLAIN = ("WordPenalty", "PhrasePenalty", "UnknownWordPenalty", "Distortion", "InputFeature")
_MOST = {_LM: 2, _REORDERING: 8}  # of any other kind there is one
_UNKNOWN = "UnknownWordPenalty0"
# Weights that need no feature line.
_BARE = [name for name in FEATURES if name not in ("LM1", "Orientation0", "Template0", "Rules0")]
_FACTORS = ("input-factor", "output-factor", "factor")
_COUNTS = ("num-features", "num-input-features")
_OBEYED = ("path", "table-limit", "order", "type", "default-scores", *_COUNTS, *_FACTORS)
_HARMLESS = ("tuneable", "lazyken", "load", "cache-size", "verbosity")
_OLD_PENALTY = 2.718  # the fifth score of an old table
_log = logging.getLogger(__name__)


def _role(feature: Feature) -> str | None:
    """Classify a feature.

    Any kind of table or language model is accepted, and judged by its file.
    """
    if feature.kind in (*_PLAIN, _REORDERING):
        return feature.kind
    if re.match("PhraseDictionary|ProbingPT|RuleTable|Mmsapt", feature.kind):
        return _TABLE
    return _LM if feature.kind in ("KENLM", "SRILM", "IRSTLM") else None


def _check_options(ini: Ini, feature: Feature) -> None:
    for key, value in feature.options.items():
        where = f"{quote(feature.name)} has {quote(f'{key}={value}')}"
        if key in _FACTORS and value != "0":
            raise ini.error(feature.line, f"{where}, but only words are translated, not factors.")
        if key in _COUNTS and feature.name in ini.weights:
            count = len(ini.weights[feature.name].values)
            if value != str(count):
                ini.warn(feature.line, f"{where}, but {counted(count, 'weight')}. Make them agree.")
        if key not in _OBEYED + _HARMLESS and value.lower() not in ("0", "false"):
            ini.warn(feature.line, f"{where}, which is not obeyed.")


def _features(ini: Ini) -> dict[str, Feature]:
    """Return the features that are scored, under this package's names for them."""
    found: dict[str, Feature] = {}
    for feature in ini.features:
        role = _role(feature)
        if role is None:
            left_out = f"the feature {quote(feature.kind)} is left out."
            ini.warn(feature.line, f"{left_out} The output may differ from Moses's.")
            continue
        most = _MOST.get(role, 1)
        name = next((f"{role}{k}" for k in range(most) if f"{role}{k}" not in found), None)
        if name is None:
            cause = f"{quote(feature.name)} is one too many: a system may have {most} of its kind."
            raise ini.error(feature.line, f"{cause} Remove it, or merge them.")
        _check_options(ini, feature)
        found[name] = feature
    declared = {feature.name for feature in ini.features}
    for name, weights in ini.weights.items():
        if name in declared:
            continue
        if name in _BARE and name not in found:
            found[name] = Feature(weights.line, name, name, {})
        elif ini.features:
            ini.warn(weights.line, f"the weight {quote(name)} has no feature, and is left out.")
        else:
            known = f"Give {', '.join(_BARE)}, or a moses.ini with a [feature] for it."
            raise ini.error(weights.line, f"{quote(name)} is not a known weight. {known}")
    return found


def _weights(ini: Ini, feature: Feature, size: int, name: str) -> list[float]:
    """Read a feature's weights.

    An arc's several scores are multiplied, so they must share a weight.
    """
    if feature.name not in ini.weights:
        if name != _UNKNOWN:
            ini.warn(feature.line, f"{quote(feature.name)} has no weight, so it has 0.")
        return [float(name == _UNKNOWN)] * size
    line, values = ini.weights[feature.name]
    if name == "InputFeature0" and len(set(values)) == 1:
        return values[:1]
    if len(values) != size:
        found = f"{quote(feature.name)} has {counted(len(values), 'weight')}"
        raise ini.error(line, f"{found}, but {counted(size, 'score')} can be used. Give as many.")
    return values


def _table(
    ini: Ini, feature: Feature | None, path: PathLike, longest: int, encoding: str | None
) -> Entries:
    """Read the phrase table. An old table's fifth score is dropped if there are four weights."""
    entries = moses.read_table(path, encoding)
    if feature is not None and feature.name in ini.weights:
        line, weights = ini.weights[feature.name]
        if (entries.scores.shape[1], len(weights)) == (5, 4):
            if not np.allclose(entries.scores[:, 4], _OLD_PENALTY, atol=1e-3):
                ini.warn(line, f"{name_of(path)} has a fifth score, which has no weight.")
            entries = entries._replace(scores=entries.scores[:, :4])
    is_short = (entries.source != entries.words.index(BARS)).sum(1) <= max(longest, 1)
    if not is_short.any():
        _log.warning(f"max-phrase-length is not obeyed: no phrase of {name_of(path)} is so short.")
        return entries
    return entries if is_short.all() else entries.where(is_short)


def _language(
    ini: Ini, feature: Feature | None, path: PathLike | None, encoding: str | None
) -> LanguageModel:
    if path is None:
        return LanguageModel(arpa.empty())
    ngrams = arpa.read(path, encoding)
    if feature is not None and feature.kind in ("SRILM", "IRSTLM"):  # KenLM uses every order
        ini.warn(feature.line, f"unknown words score as in KenLM, which {feature.kind}'s may not.")
        order = ini.number(feature.line, "order", feature.options.get("order", "99"))
        ngrams = arpa.up_to(ngrams, max(order, 1))
    return LanguageModel(ngrams)


def _reordering(
    ini: Ini, feature: Feature, path: PathLike, entries: Entries, encoding: str | None
) -> Reordering:
    try:
        kind = Kind.named(feature.options.get("type", ""))
    except ValueError as error:
        raise ini.error(feature.line, f"{error}.") from None
    try:
        default = [float(x) for x in feature.options.get("default-scores", "").split(",") if x]
        if len(default) not in (0, kind.width) or not all(0 <= x < math.inf for x in default):
            raise ValueError
    except ValueError:
        raise ini.error(
            feature.line, f"default-scores must be {kind.width} probabilities."
        ) from None
    return read_reordering(path, kind, entries, default, encoding)


def load(
    path: PathLike, given: Sequence[PathLike] = (), encoding: str | None = None
) -> tuple[PhraseSystem, list[PathLike]]:
    """Load a system, and list its files.

    `given` has a table and an ARPA file that replace the ini's.
    """
    ini = read_ini(path, encoding)
    asked = asked_by(ini)
    features = _features(ini)
    of_table = features.get(f"{_TABLE}0")
    if not given and (of_table is None or not ini.features):
        raise InputError(f"{name_of(path)} names no phrase table. Give --moses TABLE ARPA WEIGHTS.")
    files: dict[str, Any] = dict(zip((f"{_TABLE}0", "LM0"), given, strict=False))
    for name, feature in features.items():
        if name not in files and name.startswith((_TABLE, _LM, _REORDERING)):
            files[name] = ini.file_of(feature)
    if of_table is not None and "table-limit" in of_table.options:
        limit = ini.number(of_table.line, "table-limit", of_table.options["table-limit"])
        asked.search["table_limit"] = options_limit(limit)
    entries = _table(ini, of_table, files[f"{_TABLE}0"], asked.longest, encoding)
    names = [name for name in map(reordering_name, range(_MOST[_REORDERING])) if name in features]
    model = PhraseModel(
        PhraseTable.of([entries]),
        _language(ini, features.get("LM0"), files.get("LM0"), encoding),
        _language(ini, features["LM1"], files["LM1"], encoding) if "LM1" in files else None,
        reorderings=[_reordering(ini, features[k], files[k], entries, encoding) for k in names],
    )
    features.setdefault(_UNKNOWN, Feature(0, _UNKNOWN, _UNKNOWN, {}))
    weights = {
        name: _weights(ini, features[name], size, name) if name in features else [0.0] * size
        for name, size in model.layout.sizes.items()
    }
    moses_settings = asked.moses | {"names": {k: feature.name for k, feature in features.items()}}
    settings = configs.load(
        PhraseSystemSettings,
        "phrase",
        None,
        weights=weights,
        search=asked.search,
        moses=moses_settings,
    )
    return PhraseSystem(settings, model), [path, *files.values()]
