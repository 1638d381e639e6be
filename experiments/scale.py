"""The default aligner's speed and memory on 100,000 and on 1,130,000 pairs, as a user runs it."""

import tempfile
from pathlib import Path

import peers
from alignment import head, measure
from common import arguments, best_time, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.metrics.alignment import score_links
from itg_torch.models import em
from itg_torch.pipeline import aligning, corpora, inputs
from itg_torch.runtime import packing
from itg_torch.runtime.ranks import Ranks
from itg_torch.runtime.run import Run


def row(name: str, aer: float | str, cost: peers.Cost) -> None:
    shown = f"{aer:.2f}" if isinstance(aer, float) else aer
    print_row(name, shown, cost.cpu, cost.wall, round(cost.megabytes))


def message_size(model: Path, pairs: list) -> float:
    """The megabytes of one more iteration's counts, as a rank would send them."""
    sizes = []
    loaded = Aligner.load(model)._model

    class Weighing(Ranks):
        def totals(self, counts: dict) -> dict:
            sizes.append(len(packing.pack("", counts)) / 1e6)
            return counts

    texts = corpora.folded(corpora.read(inputs.token_pairs(pairs, False)))
    em.iterate(loaded, aligning.shards_of(texts, loaded.lexicon), Run(ranks=Weighing()), "")
    return sizes[0]


def main() -> None:
    parser = arguments(__doc__, ["hansards-enfr-100k", "hansards-enfr-1m"])
    parser.add_argument("--more", nargs="*", default=["eflomal", "threads", "saved", "counts"])
    options = parser.parse_args()
    notes = []
    print_header("run", "AER", "CPU s", "wall s", "MB")
    for name in options.sets:
        with tempfile.TemporaryDirectory() as folder:
            links = Path(folder, "links")
            model = Path(folder, "model")
            small = "100k" in name
            text, gold = peers.prepare(options.data, name, Path(folder))
            cost = peers.itg(text, links, "--save", model)
            row(name, 100 * score_links(head(links, len(gold)), gold).aer, cost)
            if small and "threads" in options.more:
                row("two threads", "", peers.itg(text, links, "--save", model, threads=2))
            if small and "eflomal" in options.more:
                row("eflomal", *measure("eflomal", text, gold))
            if "saved" in options.more:
                row("with the saved model", "", peers.itg(text, links, "--model", model))
                pair = read_set(options.data, "hansards-enfr-10k").text["test"][:1]
                row(
                    "one pair",
                    "",
                    peers.itg(peers.write_text(pair, Path(folder)), links, "--model", model),
                )
            notes.append(f"{name}: the model has {model.stat().st_size / 1e6:.0f} MB")
            notes.append(
                peers.apart(in_python, options.data, name, model, "counts" in options.more)
            )
    print("", *notes, sep="\n")


def in_python(data: Path, name: str, model: Path, counts: bool) -> str:
    aligner = Aligner.load(model)
    test = read_set(data, "hansards-enfr-10k").text["test"]
    seconds = best_time(lambda: [aligner.align([pair]) for pair in test]) / len(test)
    note = f"{name}: a loaded Aligner takes {1000 * seconds:.2f} ms for one test pair"
    if counts:
        note += f"; counts have {message_size(model, read_set(data, name).everything):.0f} MB"
    return note


if __name__ == "__main__":
    main()
