"""The default aligner of each set, trained once for the experiments that start from it."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from common import read_set

from itg_torch import Aligner
from itg_torch.align import storage
from itg_torch.align.hints import Hints, with_shipped_scorer
from itg_torch.align.schedule import schedule
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.stage import WEIGHT, Stage
from itg_torch.align.training import Training
from itg_torch.formats import configs
from itg_torch.runtime.run import Run


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoder")
    parser.add_argument("--models", type=Path, help="a folder that keeps them between runs")


def print_encoder_tables(
    parser: argparse.ArgumentParser, tables: list[Callable[[argparse.Namespace], None]]
) -> None:
    """Run those of a script's functions that --tables names, all of which need --encoder."""
    by_name = {table.__name__: table for table in tables}
    add_options(parser)
    parser.add_argument("--tables", nargs="+", choices=list(by_name), default=list(by_name))
    options = parser.parse_args()
    if not options.encoder:
        parser.error("give --encoder")
    for name in options.tables:
        by_name[name](options)


def place(options: argparse.Namespace, name: str) -> Path | None:
    if not options.models:
        return None
    options.models.mkdir(exist_ok=True)
    return options.models / (f"{name}-{Path(options.encoder).name}" if options.encoder else name)


def trained(options: argparse.Namespace, name: str) -> Stage:
    path = place(options, name)
    if path and path.exists():
        return storage.load(path)
    text = read_set(options.data, name).everything
    model = Training(text, None, False, Run(), Hints(encoder=options.encoder)).model
    if path:
        Aligner(model).save(path)
    return model


def configured(model: Stage, given: configs.Config, /, **changes: object) -> Stage:
    """What EM would have given under a config that changes only what follows it."""
    settings = configs.load(Settings, "default", given, **changes)
    if knowledge := model.settings.scorer.knowledge:
        settings = with_shipped_scorer(settings, knowledge)
    fresh = schedule(settings)[-1][1].start(settings, model.lexicon)
    learnt = {name: x for name, x in model.parameters.items() if not name.startswith(WEIGHT)}
    return replace(fresh, parameters={**fresh.parameters, **learnt}, encoder=model.encoder)
