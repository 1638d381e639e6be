"""Table 2 and Figure 4 of Zhang and Gildea (2006): A* against exhaustive Viterbi, under an SITG.

The grammar learns from hansards-enfr-10k. The pairs are an even sample of those whose longer side
is within some lengths. Times include the heuristic's set-up, on one thread.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import arguments, print_header, print_row, read_set
from matplotlib.figure import Figure
from timing import best_time
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from itg_torch import ITG, astar
from itg_torch.align import aligning, storage
from itg_torch.align.statistical.stage import Stage
from itg_torch.align.training import Training
from itg_torch.corpus import numbering
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.tokens import token_pairs
from itg_torch.runtime.run import Run
from itg_torch.search.astar import ExactSearch
from itg_torch.search.astar_kernel import Reduced


def problems(pairs: list, model: Stage, count: int, shortest: int, longest: int) -> list[tuple]:
    long = [pair for pair in pairs if shortest <= max(map(len, pair)) <= longest]
    texts = numbering.read(long[:: len(long) // count][:count])
    found = []
    for shard in aligning.shards_of(folded(texts), model.lexicon):
        for batch in shard.batches(model.lexicon.ratios(shard)):
            odds, nulls, *rules = model.rule_scores(batch)
            starts = (side.offsets for side in batch.sides)
            for (first, n, m), s, u in zip(batch.shapes, *starts, strict=False):
                source, target = nulls[0][s : s + n], nulls[1][u : u + m]
                link = odds[first : first + n * m].reshape(n, m) + source[:, None] + target
                found.append((*map(torch.tensor, (link, source, target)), *rules))
    return found


def paper(scores: list[tuple], heuristics: list[str], picture: Path | None) -> None:
    rows: dict[str, list[tuple[float, int]]] = {name: [] for name in ("full", *heuristics)}
    for pair in scores:
        start = time.perf_counter()
        (n, m) = pair[0].shape
        best = ITG(*pair[:3], straight=pair[3], inverted=pair[4]).max.item()
        rows["full"].append((time.perf_counter() - start, n * (n + 1) * m * (m + 1) // 4))
        for name in heuristics:
            start = time.perf_counter()
            found = astar(*pair, heuristic=name, max_items=20_000_000)
            rows[name].append((time.perf_counter() - start, found.popped))
            assert abs(found.score - best) < 1e-6
    totals = {name: np.sum(runs, 0) for name, runs in rows.items()}
    print_header("method", "seconds", "speed-up", "items popped, mean", "median")
    for name, (seconds, popped) in totals.items():
        typical = (f"{x:,.0f}" for x in (popped / len(scores), np.median(rows[name], 0)[1]))
        print_row(name, f"{seconds:.2f}", f"{totals['full'][0] / seconds:.2g}", *typical)
    if picture:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        lengths = [max(pair[0].shape) for pair in scores]
        for column, axis in enumerate(figure.subplots(1, 2)):
            for name, runs in rows.items():
                axis.semilogy(lengths, np.array(runs)[:, column], ".", label=name)
            axis.set(xlabel="words in the longer sentence", ylabel=("seconds", "items")[column])
        figure.legend(*axis.get_legend_handles_labels(), loc="outside right center")
        figure.savefig(picture, dpi=100)


def batched(scores: list[tuple]) -> dict:
    """The arguments of `ITG` and of `astar`."""
    lengths = torch.tensor([pair[0].shape for pair in scores])
    n, m = lengths.amax(0).tolist()
    links, source, target, straight, inverted = zip(*scores, strict=True)
    return {
        "link": torch.stack([pad(x, (0, m - x.shape[1], 0, n - len(x))) for x in links]),
        "source_null": pad_sequence(source, batch_first=True),
        "target_null": pad_sequence(target, batch_first=True),
        "straight": straight[0],
        "inverted": inverted[0],
        "source_lengths": lengths[:, 0],
        "target_lengths": lengths[:, 1],
    }


def in_a_batch(scores: list[tuple]) -> None:
    given = batched(scores)
    start = time.perf_counter()
    dist = ITG(**given)
    dist.argmax  # noqa: B018
    middle = time.perf_counter()
    found = astar(**given, heuristic="order", allow_inexact=True)
    seconds = middle - start, time.perf_counter() - middle
    errors = dist.max.numpy() - [best.score for best in found]
    exact = np.array([best.exact for best in found])
    assert np.abs(errors[exact]).max() < 1e-6
    times = (f"{1000 * x / len(scores):,.1f}" for x in seconds)
    longer = [max(pair[0].shape) for pair in scores]
    name = f"{len(scores)} of {min(longer)} to {max(longer)} words"
    print_row(
        name, *times, seconds[0] / seconds[1], 100 * exact.mean(), 100 * np.mean(errors < 1e-6)
    )


def on_tensors(scores: list[tuple]) -> None:
    pairs = [Reduced(*(x.numpy() for x in pair[:3]), *pair[3:]) for pair in scores]
    search = ExactSearch("order", 1, True)
    tensors, kernel = (
        best_time(lambda where=where: list(search.solve(pairs, where, 1)), 0, 1)
        for where in ("cpu", None)
    )
    print(f"\nSetting up order by tensors takes {tensors / kernel:.0f} times as long as by kernel.")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", help="a saved SITG, in place of training one")
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    text = read_set(options.data, "hansards-enfr-10k").everything
    model = (
        storage.load(options.model) if options.model else Training(text, "sitg", False, Run()).model
    )
    sample = partial(problems, list(token_pairs(text, False)), model)
    for heuristic in ("dual", "order"):
        astar(torch.zeros(2, 2), heuristic=heuristic)
    ITG(torch.zeros(2, 2)).max.item()
    print_header("pairs", "`argmax`, ms a pair", "`astar`", "ratio", "% proved", "% best")
    in_a_batch(sample(300, 35, 50))
    in_a_batch(sample(50, 60, 100))
    on_tensors(sample(8, 35, 50))
    paper(sample(20, 20, 30), ["uniform", "ibm1", "ibm1sym", "dual", "order"], None)
    paper(sample(40, 20, 60), ["ibm1sym", "dual", "order"], options.picture)


if __name__ == "__main__":
    main()
