"""The default phrase-based system on each set, and the decoder on Moses's own files."""

import time
from pathlib import Path

from common import Pairs, print_header, print_row
from systems import built, decode, read_corpus, scores, system_arguments

from itg_torch import Translator
from itg_torch.formats.text import read_lines


def against_moses(data: Path, test: Pairs) -> None:
    kit = data / "moses"
    system = Translator.from_moses(kit / "phrase-table.gz", kit / "lm.arpa.gz", kit / "weights.txt")
    rows = [line.split(" ||| ") for line in read_lines(kit / "moses.limit6.nbest")]
    test = test[: len(rows)]
    print_header("limit:6, pops and stack", "sum of totals", "BLEU", "sentences a CPU second")
    theirs = scores([row[1] for row in rows], test, "BLEU")
    print_row("Moses's output", f"{sum(float(row[3]) for row in rows):.2f}", *theirs, "")
    for search in ({"pops": 300, "stack": 100}, {}, {"pops": 5000, "stack": 1000}):
        total = sum(result.score for result in system.translate([s for s, _ in test], search))
        lines, rate = decode(system, test, **search)
        name = ", ".join(map(str, search.values())) or "default"
        print_row(name, f"{total:.2f}", *scores(lines, test, "BLEU"), round(rate))


def main() -> None:
    parser = system_arguments(__doc__, ["tanaka-jaen", "eutrans-esen", "tatoeba-zhen"])
    parser.add_argument("--phrases", default="links", choices=["links", "trees", "both"])
    options = parser.parse_args()
    label = "phrase" if options.phrases == "links" else options.phrases
    rows = []
    for name in options.sets:
        corpus = read_corpus(options.data, name)
        system = built(options, corpus, label, {"model": {"phrases": options.phrases}})
        start = time.perf_counter()
        if options.systems:
            Translator.load(options.systems / f"{name}.{label}").translate(["."])
            print(f"{name}: loaded in {time.perf_counter() - start:.2f} s")
        pairs = getattr(corpus, options.part)
        lines, rate = decode(system, pairs)
        rows.append((name, *scores(lines, pairs, "BLEU", "WER"), round(rate)))
    print_header("set", "BLEU", "WER", "sentences a CPU second")
    for row in rows:
        print_row(*row)
    if "tanaka-jaen" in options.sets and (options.data / "moses").is_dir():
        against_moses(options.data, read_corpus(options.data, "tanaka-jaen").test)


if __name__ == "__main__":
    main()
