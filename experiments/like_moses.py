"""BLEU of our system with only the features of the Moses systems that it is compared with.

"Plain" is `configs/moses-like.toml`, under the jump limit that is best for Moses on each set.
"Lexicalised" adds a 5-gram and our orientations. Each is tuned as it is then run.
"""

from common import print_header, print_row
from systems import built, decode, read_corpus, scores, system_arguments

from itg_torch.formats.configs import values_of

BEST_LIMIT = {"tanaka-jaen": "free", "eutrans-esen": "limit:6", "tatoeba-zhen": "limit:6"}
LEXICALISED = {"order": 5, "without": ["Rarity0", "Inversion0"]}


def main() -> None:
    options = system_arguments(__doc__, list(BEST_LIMIT)).parse_args()
    plain = values_of("moses-like")
    rows = []
    for name in options.sets:
        corpus = read_corpus(options.data, name)
        models = {"plain": {}} | ({"lexicalised": LEXICALISED} if name == "tanaka-jaen" else {})
        for label, changes in models.items():
            config = {"model": plain["model"] | changes, "search": {"reordering": BEST_LIMIT[name]}}
            pairs = getattr(corpus, options.part)
            lines, _ = decode(built(options, corpus, label, config), pairs)
            rows.append((name, label, *scores(lines, pairs, "BLEU")))
    print_header("set", "features", "BLEU")
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    main()
