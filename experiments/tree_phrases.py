"""Tables 2 and 3 of Sánchez and Benedí (2006): phrases from SITG trees, on eutrans-esen.

As there, the binary rules are random and no grammar is re-estimated; the lexical rules come from
Model 1 or from precise links; and the decoder has a trigram model and untuned weights. Brackets on
the English come from the Link Grammar parser (Debian's link-grammar).
"""

import re
import subprocess

from common import print_header, print_row
from systems import decode, read_corpus, scores, system_arguments

from itg_torch import Aligner, Translator
from itg_torch.align.hints import translations_in
from itg_torch.corpus.text import number_sentences
from itg_torch.formats import configs
from itg_torch.formats.links import Links
from itg_torch.formats.treebanks import parse_trees
from itg_torch.translate.decode.phrase.model import PhraseModel
from itg_torch.translate.decode.phrase.system import PhraseSystem
from itg_torch.translate.lm.kneser_ney import estimate
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.corpus import link_text
from itg_torch.translate.phrases.extraction import extract
from itg_torch.translate.phrases.table import PhraseTable
from itg_torch.translate.translator import settings_of

PLAIN = {
    "weights": {
        "Orientation0": [0.0] * 8,
        "Rarity0": [0.0],
        "Distortion0": [0.06],
        "WordPenalty0": [-0.1],
    },
    "search": {"reordering": "limit:6", "pops": 100, "stack": 50},
}


def parse(sentences: list[str]) -> list[list[tuple[int, int]]]:
    """A sentence whose tree has other tokens gets no brackets."""
    distinct = list(dict.fromkeys(sentences))
    command = ["link-parser", "en", "-constituents=3", "-graphics=0", "-verbosity=0", "-echo=1"]
    text = "".join(f"{sentence}\n" for sentence in distinct)
    out = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    trees = {
        s: parse_trees("-", [t])[0] for s, t in re.findall(r"^(.+)\n+(\(.*)$", out, re.MULTILINE)
    }
    usable = {s: tree.spans for s, tree in trees.items() if len(tree.words) == len(s.split())}
    print(f"{sum(s in usable for s in sentences):,} of {len(sentences):,} sentences have brackets")
    return [usable.get(sentence, []) for sentence in sentences]


def main() -> None:
    options = system_arguments(__doc__).parse_args()
    corpus = read_corpus(options.data, "eutrans-esen")
    train = corpus.train
    test = getattr(corpus, options.part)
    threads = options.threads
    brackets = parse([target for _, target in train])
    language = LanguageModel(estimate(number_sentences(t.split() for _, t in train), 3))
    aligned = Aligner.train(train, threads=threads).align(train, threads=threads)
    precise = translations_in(train, (Links(*[frozenset(a.tree.links)] * 2) for a in aligned))

    def cell(results: list) -> str:
        text = link_text((x.source, x.target, x.links, x.tree) for x in results)
        table = PhraseTable.of(extract(text))
        system = Translator(PhraseSystem(settings_of(PLAIN), PhraseModel(table, language)))
        wer, bleu = scores(decode(system, test).lines, test, "WER", "BLEU")
        return f"{wer}, {bleu}, {len(table.source):,}"

    print_header("WER, BLEU, phrases", "nonterminals", "no brackets", "brackets", "combined")
    for lexicon, sizes in ((None, (1, 5, 10)), (precise, (1, 5))):
        for size in sizes:
            grammar = {"names": list("SABCDEFGHI"[:size]), "iterations": 0}
            settings = dict(configs.values_of("sitg-5")) | {"grammar": grammar}
            settings |= {"ibm1": {"iterations": 0}} if lexicon else {}
            model = Aligner.train(train, settings, lexicon=lexicon, threads=threads)
            free, bound = (
                model.align(train, target_brackets=b, threads=threads) for b in (None, brackets)
            )
            name = "precise links" if lexicon else "Model 1"
            print_row(name, size, cell(free), cell(bound), cell(free + bound))


if __name__ == "__main__":
    main()
