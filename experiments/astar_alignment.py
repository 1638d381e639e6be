"""Table 2 and Figure 4 of Zhang and Gildea (2006): A* against exhaustive Viterbi, under an SITG.

The grammar learns from hansards-enfr-10k. The pairs are an even sample of those whose longer side
has 20 words or more. Times include the heuristic's set-up, on one thread.
"""

import time
from pathlib import Path

import numpy as np
import torch
from common import arguments, print_header, print_row, read_set
from matplotlib.figure import Figure

from itg_torch import ITG, astar
from itg_torch.pipeline import aligning, inputs, storage
from itg_torch.pipeline.training import Training
from itg_torch.runtime.run import Run


def problems(data: Path, saved: str | None, count: int, longest: int) -> list[tuple]:
    pairs = read_set(data, "hansards-enfr-10k").everything
    model = storage.load(saved) if saved else Training(pairs, "sitg", False, Run()).model
    long = [
        pair for pair in inputs.token_pairs(pairs, False) if 20 <= max(map(len, pair)) <= longest
    ]
    texts = inputs.read_texts(long[:: len(long) // count][:count])
    found = []
    for shard in aligning.shards_of(aligning.folded(texts), model.lexicon):
        for batch in shard.batches(model.lexicon.ratios(shard)):
            odds, nulls, *rules = model.rule_scores(batch)
            starts = (side.offsets for side in batch.sides)
            for (first, n, m), s, u in zip(batch.shapes, *starts, strict=False):
                source, target = nulls[0][s : s + n], nulls[1][u : u + m]
                link = odds[first : first + n * m].reshape(n, m) + source[:, None] + target
                found.append((*map(torch.tensor, (link, source, target)), *rules))
    return found


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", help="a saved SITG, in place of training one")
    parser.add_argument("--pairs", type=int, default=40)
    parser.add_argument(
        "--heuristics", nargs="+", default=["uniform", "ibm1", "ibm1sym", "dual", "order"]
    )
    parser.add_argument("--longest", type=int, default=60, help="in words")
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    scores = problems(options.data, options.model, options.pairs, options.longest)
    rows: dict[str, list[tuple[float, int]]] = {name: [] for name in ("full", *options.heuristics)}
    astar(torch.zeros(2, 2), heuristic="order")
    ITG(torch.zeros(2, 2)).max.item()
    for pair in scores:
        start = time.perf_counter()
        (n, m) = pair[0].shape
        best = ITG(*pair[:3], straight=pair[3], inverted=pair[4]).max.item()
        rows["full"].append((time.perf_counter() - start, n * (n + 1) * m * (m + 1) // 4))
        for name in options.heuristics:
            start = time.perf_counter()
            found = astar(*pair, heuristic=name, max_items=20_000_000)
            rows[name].append((time.perf_counter() - start, found.popped))
            assert abs(found.score - best) < 1e-6
    totals = {name: np.sum(runs, 0) for name, runs in rows.items()}
    print_header("method", "seconds", "speed-up", "items popped, mean", "median")
    for name, (seconds, popped) in totals.items():
        typical = (f"{x:,.0f}" for x in (popped / len(scores), np.median(rows[name], 0)[1]))
        print_row(name, f"{seconds:.2f}", f"{totals['full'][0] / seconds:.2g}", *typical)
    if options.picture:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        lengths = [max(pair[0].shape) for pair in scores]
        for column, axis in enumerate(figure.subplots(1, 2)):
            for name, runs in rows.items():
                axis.semilogy(lengths, np.array(runs)[:, column], ".", label=name)
            axis.set(xlabel="words in the longer sentence", ylabel=("seconds", "items")[column])
        figure.legend(*axis.get_legend_handles_labels(), loc="outside right center")
        figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
