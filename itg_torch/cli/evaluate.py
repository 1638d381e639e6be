"""`itg evaluate`."""

import json
from typing import Annotated

from typer import Argument, Option

from itg_torch.cli import options, terminal
from itg_torch.formats.errors import InputError, counted, name_of
from itg_torch.formats.links import read_links
from itg_torch.formats.parallel import sentence_numbers
from itg_torch.metrics.alignment import score_links


def evaluate(
    output: Annotated[str, Argument(metavar="LINKS", help="The links to score; - is stdin.")],
    gold: Annotated[str, Argument(metavar="GOLD", help="Pharaoh, NAACL, GIZA++ A3 or TSV links.")],
    gold_base: options.GoldBase = None,
    first_line: Annotated[
        int | None, Option(min=1, metavar="N", help="The gold covers only part, from this line.")
    ] = None,
    source: Annotated[
        str | None, Option(metavar="SRC", help="Text whose <s snum=N> tags NAACL gold refers to.")
    ] = None,
    encoding: options.Encoding = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Score links against gold: alignment error rate, precision, recall and F1, in percent."""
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
    if as_json:
        lines = [json.dumps({name.lower(): round(100 * rate, 4) for name, rate in rates.items()})]
    else:
        lines = [f"{name:<10}{100 * rate:6.2f}" for name, rate in rates.items()]
    terminal.write_lines(lines, None)
