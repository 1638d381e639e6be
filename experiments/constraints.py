"""Tables 3 and 4 of Zens, Ney, Watanabe and Sumita (2004): the reordering constraints compared.

Every row has the default system's weights, which were tuned under the ITG constraint. Short
sentences have fewer than 10 words. p is the paired bootstrap's, against the row "itg".
"""

from common import print_header, print_row
from systems import built, decode_in_turn, read_corpus, scores, system_arguments

from itg_torch.metrics.translation import all_metrics, paired_bootstrap

CONSTRAINTS = ["monotone", "ibm:1", "ibm:2", "limit:6", "free", "itg-coverage", "itg"]


def main() -> None:
    options = system_arguments(__doc__).parse_args()
    corpus = read_corpus(options.data, "tanaka-jaen")
    system = built(options, corpus, "phrase")
    pairs = getattr(corpus, options.part)
    rows = [(system, {"reordering": name}) for name in CONSTRAINTS]
    outputs = dict(zip(CONSTRAINTS, decode_in_turn(rows, pairs), strict=True))
    tested = [m for m in all_metrics([[t for _, t in pairs]]) if m.name in ("BLEU", "WER")]
    print_header(
        "reordering", "WER, short", "long", "all", "PER", "BLEU", "NIST", "ms", "p, BLEU", "p, WER"
    )
    for name, (lines, rate) in outputs.items():
        by_length = []
        for short in (True, False):
            selected = [
                at for at, (source, _) in enumerate(pairs) if (source.count(" ") < 9) == short
            ]
            by_length += scores(
                [lines[at] for at in selected], [pairs[at] for at in selected], "WER"
            )
        chances = (f"{paired_bootstrap(m, lines, outputs['itg'].lines):.3f}" for m in tested)
        overall = scores(lines, pairs, "WER", "PER", "BLEU", "NIST")
        print_row(name, *by_length, *overall, 1000 / rate, *chances)


if __name__ == "__main__":
    main()
