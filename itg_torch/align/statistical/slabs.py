"""A table of counts that waits in scratch space, and is read a slab at a time.

After Model 1's first iteration nearly every two words that meet have a count, at every level of
stems. That table is many times larger than the last one, and serves a single pass over the text.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from itg_torch.runtime.arrays import Sparse
from itg_torch.runtime.scratch import Kept, Scratch
from itg_torch.runtime.threads import map_all


class Slabs:
    """A table cut by its source words' shortest stems.

    All of a word's rows, at every level, are then in one slab.
    """

    def __init__(
        self,
        count: int,
        stems: np.ndarray,
        table_of: Callable[[np.ndarray], csr_array],
        threads: int,
    ) -> None:
        """Make the slabs, or raise InputError if the disk has no room.

        Args:
            count: of slabs.
            stems: the shortest stem of each source word.
            table_of: makes the table that has the rows of the words in a mask.
            threads: that make them.
        """
        self._scratch = Scratch()

        def keep(slab: int) -> list[Kept]:
            table = table_of(stems % count == slab)
            return list(map(self._scratch.keep, (table.data, table.indices, table.indptr)))

        self._kept = map_all(keep, range(count), threads)

    def each(self, stems: np.ndarray) -> Iterator[tuple[np.ndarray, Sparse]]:
        """Read each slab in turn, for some words whose shortest stems are given.

        Yields a mask of the words whose rows are in the slab, and the slab.
        """
        slab_of_word = stems % len(self._kept)
        for slab, kept in enumerate(self._kept):
            values, columns, rows = map(self._scratch.fetch, kept)
            yield slab_of_word == slab, (values, columns, rows)
