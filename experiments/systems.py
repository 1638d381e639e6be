"""What the translation experiments share: corpora, built systems, and scoring a decoder."""

import argparse
import time
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from common import Pairs, arguments

from itg_torch import Translator
from itg_torch.corpus.files import read_two_files
from itg_torch.metrics.translation import all_metrics


class Corpus(NamedTuple):
    name: str
    train: Pairs
    dev: Pairs
    test: Pairs


class Output(NamedTuple):
    lines: list[str]
    rate: float  # sentences a CPU second, on one thread


def system_arguments(description: str | None, sets: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = arguments(description, sets)
    parser.add_argument("--systems", type=Path, help="a folder that keeps built systems for reuse")
    parser.add_argument("--part", choices=["dev", "test"], default="test")
    parser.add_argument("--threads", type=int, default=2, help="for building")
    return parser


def read_corpus(data: Path, name: str) -> Corpus:
    """The name ends in the two languages, in either order."""
    folder = next((data / "translate").glob(f"{name[:-4]}*"))
    parts = (
        list(read_two_files(*(folder / f"{part}.{side}" for side in (name[-4:-2], name[-2:]))))
        for part in Corpus._fields[1:]
    )
    return Corpus(name, *parts)


def built(
    options: argparse.Namespace, corpus: Corpus, label: str, config: Any = None, **more: Any
) -> Translator:
    path = options.systems and options.systems / f"{corpus.name}.{label}"
    if path and path.exists():
        return Translator.load(path)
    start = time.perf_counter()
    system = Translator.build(corpus.train, corpus.dev, config, threads=options.threads, **more)
    seconds = time.perf_counter() - start
    print(f"{corpus.name}, {label}: built in {seconds:.0f} s on {options.threads} threads")
    if path:
        system.save(path)
    return system


def decode_in_turn(rows: Sequence[tuple[Translator, dict]], pairs: Pairs) -> list[Output]:
    """The searches take turns, ten sentences at a time, so that the machine's drift hits all."""
    sources = [source for source, _ in pairs]
    for system, search in rows:
        system.translate(sources[:1], search)
    streams = [system.stream(sources, search, threads=1) for system, search in rows]
    lines = [[] for _ in rows]
    seconds = [0.0] * len(rows)
    for _ in range(0, len(sources), 10):
        for row, stream in enumerate(streams):
            start = time.process_time()
            lines[row] += map(str, islice(stream, 10))
            seconds[row] += time.process_time() - start
    return [
        Output(output, len(output) / spent) for output, spent in zip(lines, seconds, strict=True)
    ]


def decode(system: Translator, pairs: Pairs, **search: Any) -> Output:
    return decode_in_turn([(system, search)], pairs)[0]


def scores(lines: Sequence[str], pairs: Pairs, *names: str) -> list[str]:
    metrics = {metric.name: metric for metric in all_metrics([[target for _, target in pairs]])}
    return [f"{metrics[name].score(lines):.{2 if name == 'NIST' else 1}f}" for name in names]
