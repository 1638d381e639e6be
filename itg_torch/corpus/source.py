"""Reading pairs from whatever a caller gives: a list, rows, a data frame or a file."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from itg_torch.corpus.backlog import Backlog
from itg_torch.corpus.files import read_joint
from itg_torch.corpus.tokens import Pair, not_a_pair
from itg_torch.formats import columns as naming
from itg_torch.formats.columns import Columns, UnclearError
from itg_torch.formats.records import Picker
from itg_torch.formats.text import is_pipe
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.ranks import ALONE, Ranks

Pairs = Iterable[Pair | Mapping[Any, Any]] | PathLike  # or a data frame


def _rows_of_frame(frame: Any) -> Iterable[Mapping[Any, Any]] | None:
    """Return the rows of an Arrow table, a pandas or polars frame or a mapping of columns, or
    None.
    """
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
    """Yield pairs from pairs, from two columns of rows or of a data frame, or from a joint file."""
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
            raise not_a_pair(number, row) from None

    return (picked(number, row) for number, row in enumerate(pairs if rows is None else rows, 1))


@dataclass(eq=False)
class Source:
    """Pairs that can be read once, and what is known of where they come from.

    An aligner that was trained on a source can also align it, since it keeps the numbered text.
    """

    pairs: Iterable[Any]
    encoding: str | None = None  # of the other files that go with the text
    is_piped: bool = False  # whether reading may have to wait for a writer
    ranks: Ranks = ALONE  # among which the pairs are sharded
    originals: Backlog | None = None  # notes the pairs as they are read, if results need them

    @classmethod
    def of(cls, pairs: Pairs, columns: Columns | None, encoding: str | None) -> "Source":
        if isinstance(pairs, Source):
            return pairs
        is_piped = isinstance(pairs, str | os.PathLike) and is_pipe(pairs)
        return cls(given_pairs(pairs, columns, encoding), is_piped=is_piped)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.pairs) if self.originals is None else self.originals.noting(self.pairs)
