"""`itg evaluate`."""

import json
from enum import StrEnum
from itertools import islice
from typing import Annotated, Any

from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import sentence_numbers
from itg_torch.formats.links import read_links
from itg_torch.formats.text import can_reread, read_lines
from itg_torch.formats.treebanks import heads_over, is_conllu, parse_conllu
from itg_torch.metrics.alignment import score_links
from itg_torch.metrics.dependencies import attachment_scores
from itg_torch.runtime.errors import InputError, at_line, counted, name_of

Rows = dict[str, dict[str, Any]]  # by metric: its value under "", and what goes with it


class Tokenizer(StrEnum):
    none = "none"
    mteval = "13a"
    intl = "intl"
    zh = "zh"
    char = "char"


def evaluate(
    output: Annotated[str, Argument(metavar="OUTPUT", help="Links or translations; - is stdin.")],
    gold: Annotated[
        str | None, Argument(metavar="GOLD", help="Links in any format, or CoNLL-U.")
    ] = None,
    gold_base: options.GoldBase = None,
    first_line: Annotated[
        int | None, Option(min=1, metavar="N", help="The gold covers only part, from this line.")
    ] = None,
    source: Annotated[
        str | None, Option(metavar="SRC", help="Text whose <s snum=N> tags NAACL gold refers to.")
    ] = None,
    reference: Annotated[
        list[str] | None, Option(metavar="FILE", help="Reference translations. May be repeated.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="FILE", help="Other translations, to test the difference.")
    ] = None,
    tokenizer: Annotated[Tokenizer, Option(help="sacreBLEU's, for raw text.")] = Tokenizer.none,
    encoding: options.Encoding = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Score links or dependencies against GOLD, or translations against --reference."""
    if (
        gold is not None
        and can_reread(gold)
        and is_conllu(list(islice(read_lines(gold, encoding), 200)))
    ):
        rows = _score_dependencies(output, gold, encoding)
    elif gold is not None and not reference and baseline is None:
        rows = _score_links(output, gold, gold_base, first_line, source, encoding)
    elif gold is None and reference:
        rows = _score_translations(output, reference, baseline, tokenizer.value, encoding)
    else:
        raise InputError("give GOLD to score links, or --reference to score translations.")
    if as_json:
        record = {
            f"{name.lower()}{key and '_'}{key}": value
            if isinstance(value, str)
            else round(value, 4)
            for name, row in rows.items()
            for key, value in row.items()
        }
        terminal.write_lines([json.dumps(record)], None)
    else:
        shown = {
            "": "{:6.2f}",
            "baseline": "  baseline {:6.2f}",
            "p": "  p = {:.3f}",
            "signature": "  {}",
        }
        lines = (
            f"{name:<10}" + "".join(shown[k].format(v) for k, v in row.items())
            for name, row in rows.items()
        )
        terminal.write_lines(lines, None)


def _score_dependencies(output: str, gold: str, encoding: str | None) -> Rows:
    predicted, wanted = (
        [tree for tree in parse_conllu(path, list(read_lines(path, encoding))) if tree.words]
        for path in (output, gold)
    )
    heads = []
    for parsed, right in zip(predicted, wanted, strict=False):
        if (over_words := heads_over(right, parsed.heads)) is None:
            found = (
                f"{len(parsed.words)} words, but {len(right.words)} at {gold}, line {right.line:,}"
            )
            raise at_line(
                output, parsed.line, f"the sentence has {found}. Align the treebank's words."
            )
        heads.append(over_words)
    if len(predicted) != len(wanted):
        raise InputError(
            f"{name_of(output)} has {counted(len(predicted), 'sentence')} but {gold} has"
            f" {len(wanted):,}. Align the treebank's sentences, in its order."
        )
    scores = attachment_scores(heads, (tree.heads for tree in wanted))
    return {"UAS": {"": 100 * scores[0]}, "undirected": {"": 100 * scores[1]}}


def _score_translations(
    output: str, references: list[str], baseline: str | None, tokenizer: str, encoding: str | None
) -> Rows:
    from itg_torch.metrics.translation import all_metrics, paired_bootstrap

    paths = [output, *references, *([baseline] if baseline else [])]
    texts = {path: list(read_lines(path, encoding)) for path in dict.fromkeys(paths)}
    for path, text in texts.items():
        if len(text) != len(texts[output]) or not text:
            raise InputError(
                f"{name_of(output)} has {counted(len(texts[output]), 'line')} and {name_of(path)}"
                f" has {len(text):,}. Give one line for each sentence in every file."
            )
    rows: Rows = {}
    for metric in all_metrics([texts[path] for path in references], tokenizer):
        row = rows.setdefault(metric.name, {"": metric.score(texts[output])})
        if baseline:
            row["baseline"] = metric.score(texts[baseline])
            row["p"] = paired_bootstrap(metric, texts[output], texts[baseline])
        if metric.signature:
            row["signature"] = metric.signature
    return rows


def _score_links(
    output: str,
    gold: str,
    gold_base: int | None,
    first_line: int | None,
    source: str | None,
    encoding: str | None,
) -> Rows:
    predicted = read_links(output, encoding)[(first_line or 1) - 1 :]
    numbers = None if first_line else list(range(1, len(predicted) + 1))
    wanted = read_links(
        gold, encoding, gold_base, sentence_numbers(source, encoding) if source else numbers
    )
    while len(wanted) > len(predicted) and not wanted[-1].possible:
        wanted.pop()
    if not any(pair.possible for pair in wanted):
        raise InputError(f"{name_of(gold)} holds no links. Give a file of gold links.")
    unscored = [] if first_line else predicted[len(wanted) :]
    if len(predicted) < len(wanted) or any(pair.possible for pair in unscored):
        raise InputError(
            f"{name_of(output)} gives {counted(len(predicted), 'pair')} but {name_of(gold)} has"
            f" {len(wanted):,}. If the gold covers only part, say where with --first-line."
        )
    score = score_links((pair.possible for pair in predicted[: len(wanted)]), wanted)
    rates = {"AER": score.aer, "precision": score.precision, "recall": score.recall, "F1": score.f1}
    return {name: {"": 100 * rate} for name, rate in rates.items()}
