"""Training on half of a corpus and going on with the other half, against training on the whole."""

import random

from common import SETS, arguments, mean, print_header, print_row, read_set

from itg_torch import Aligner
from itg_torch.metrics.alignment import score_links


def main() -> None:
    parser = arguments(__doc__, SETS)
    parser.add_argument("--part", choices=["dev", "test"], default="test")
    options = parser.parse_args()
    print_header(
        "Set",
        "Whole",
        "Cut at random",
        "Test pairs in the first half",
        "In the second",
        "First half alone",
    )
    rows = []
    for name in options.sets:
        corpus = read_set(options.data, name)
        text, gold = corpus.text[options.part], corpus.gold[options.part]
        ordered = corpus.everything
        shuffled = random.Random(0).sample(ordered, len(ordered))
        half = len(ordered) // 2
        first = Aligner.train(ordered[:half])
        models = (
            Aligner.train(ordered),
            Aligner.train(shuffled[half:], model=Aligner.train(shuffled[:half])),
            Aligner.train(ordered[half:], model=first),
            Aligner.train(ordered[:half], model=Aligner.train(ordered[half:])),
            first,
        )
        links = ((result.links for result in model.align(text)) for model in models)
        rows.append([100 * score_links(found, gold).aer for found in links])
        print_row(name, *(f"{error:.2f}" for error in rows[-1]))
    print_row("Mean", *(f"{mean(column):.2f}" for column in zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
