"""From what a caller gives to what the models take."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from itertools import chain
from typing import Any

from itg_torch.formats import columns as naming
from itg_torch.formats import tokens
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.parallel import read_joint
from itg_torch.formats.records import Picker
from itg_torch.formats.tokens import Sentence
from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress
from itg_torch.runtime.ranks import joined, launched
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import available_cores

Pair = Sequence[Sentence]
Pairs = Iterable[Pair | Mapping[Any, Any]] | PathLike  # or a data frame
Tokens = tuple[Sequence[str], Sequence[str]]


def _rows_of_frame(frame: Any) -> Iterable[Mapping[Any, Any]] | None:
    """Of an Arrow table, a pandas or polars frame, or a mapping of columns."""
    if hasattr(frame, "to_batches"):
        return chain.from_iterable(batch.to_pylist() for batch in frame.to_batches())
    if isinstance(frame, Mapping) and all(isinstance(key, str) for key in frame):
        names = list(frame)
    elif hasattr(frame, "columns") and hasattr(frame, "shape"):
        names = list(frame.columns)
    else:
        return None
    cells = [frame[name] for name in names]
    are_columns = all(
        hasattr(column, "__len__") and not isinstance(column, str) for column in cells
    )
    if not are_columns or len(set(map(len, cells))) > 1 or len(set(names)) < len(names):
        raise InputError(
            "give a list of pairs or rows, or columns of one length with unlike names."
        )
    cells = [column.to_list() if hasattr(column, "to_list") else column for column in cells]
    return (dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True))


def given_pairs(
    pairs: Pairs, columns: Columns | None, encoding: str | None = None
) -> Iterator[Any]:
    """From pairs, from two columns of rows or of a data frame, or from a joint file."""
    columns = naming.checked(columns)
    if isinstance(pairs, str | os.PathLike):
        return read_joint(pairs, encoding, columns=columns)
    if encoding is not None:
        raise InputError("encoding is for a file. Give its path in place of the pairs.")
    rows = _rows_of_frame(pairs)
    pick = Picker(columns, ordered=rows is not None and not isinstance(pairs, Mapping))

    def picked(number: int, row: Any) -> Any:
        try:
            if columns is not None or (type(row) is not tuple and isinstance(row, Mapping)):
                return pick(row)
            return tuple(row) if isinstance(row, list | Iterator) else row
        except UnclearError as error:
            raise InputError(f"row {number:,}: {error}") from None
        except TypeError:
            raise _not_a_pair(number, row) from None

    return (picked(number, row) for number, row in enumerate(pairs if rows is None else rows, 1))


def _not_a_pair(number: int, pair: Any) -> InputError:
    return InputError(
        f"pair {number:,} is {quote(str(pair))}. Give a list of (source, target) pairs,"
        " each side a string or a list of strings."
    )


def _checked(sentence: Any) -> Sentence:
    """A line break is a space, so that offsets stay true."""
    if isinstance(sentence, str):
        if "\n" in sentence or "\r" in sentence:
            sentence = sentence.replace("\n", " ").replace("\r", " ")
        return tokens.without_placeholder(sentence) if "<" in sentence else sentence
    if type(sentence) is not list and isinstance(sentence, Mapping | Set | Iterator):
        raise TypeError
    if not set(map(type, sentence)) <= {str} and not all(isinstance(w, str) for w in sentence):
        raise TypeError
    return sentence


def checked_pairs(pairs: Iterable[Pair], tokenize: bool) -> Iterator[tuple[Sentence, Sentence]]:
    """Strings that are only to be cut at spaces stay whole, as many are cut faster together."""
    for number, pair in enumerate(pairs, 1):
        try:
            is_other = type(pair) is not tuple and isinstance(pair, str | Mapping | Set)
            source, target = () if is_other else pair
            source, target = _checked(source), _checked(target)
        except (TypeError, ValueError):
            raise _not_a_pair(number, pair) from None
        if tokenize:
            source = tokens.tokenize(source) if isinstance(source, str) else source
            target = tokens.tokenize(target) if isinstance(target, str) else target
        yield source, target


def token_pairs(pairs: Iterable[Pair], tokenize: bool) -> Iterator[Tokens]:
    """Cut strings into tokens. Lists of tokens stay as they are."""
    for source, target in checked_pairs(pairs, tokenize):
        yield tokens.as_tokens(source), tokens.as_tokens(target)


def make_run(threads: int | None, device: object, progress: Progress | None) -> Run:
    """Check where the work is to be done."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}, but must be at least 1.")
    name = None if str(device) == "cpu" else str(device)
    if name is not None:
        import torch

        try:
            torch.zeros(1, dtype=torch.float64, device=name).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).split("\n")[0].split(". ")[0][:120]
            raise InputError(f"device {quote(name)} cannot be used: {cause}. Use cpu.") from None
    run = Run(min(threads or available_cores(), 256), name, said=set())
    return run._replace(progress=progress) if progress else run


@contextmanager
def shared_run(threads: int | None, device: str, progress: Progress) -> Iterator[Run]:
    """Under torchrun, this rank's: with its share of the cores and its own GPU."""
    if launched():
        threads = threads or max(available_cores() // int(os.environ["LOCAL_WORLD_SIZE"]), 1)
        device = f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
    run = make_run(threads, device, progress)
    with joined(run.device) as ranks:
        yield run._replace(ranks=ranks)
