"""Options that several commands share, so that each has one name and one meaning."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from itg_torch.cli import terminal
from itg_torch.corpus.files import ParallelText, read_two_files, sentence_numbers
from itg_torch.corpus.tokens import as_tokens
from itg_torch.formats.chunks import read_chunked
from itg_torch.formats.lexicons import Translation, read_translations
from itg_torch.formats.links import Links, as_links, read_links
from itg_torch.formats.text import can_reread, read_lines, split
from itg_torch.runtime.errors import InputError, counted, name_of

if TYPE_CHECKING:
    from itg_torch.align.aligner import Aligner
    from itg_torch.corpus.source import Source as PairSource
    from itg_torch.runtime.run import Run

Source = Annotated[
    str | None, Argument(metavar="SRC", help="Source sentences, one a line; - is stdin.")
]
Target = Annotated[str | None, Argument(metavar="TGT", help="Their translations, line for line.")]
Joint = Annotated[
    str | None,
    Option(
        "--input",
        "-i",
        metavar="JOINT",
        help="One file: 'source ||| target' lines, TSV, CSV, JSON Lines, TMX, XLIFF or PO.",
    ),
]
Columns = Annotated[
    tuple[str, str] | None,
    Option(metavar="SRC TGT", help="Which of that file's: by name, language or number from 1."),
]
Subwords = Annotated[
    str | None,
    Option(metavar="KIND", help="The text is in pieces: sentencepiece, bpe or wordpiece."),
]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write here instead of to stdout.")
]
Config = Annotated[
    str | None, Option(metavar="FILE", help="A TOML file, or the name of a shipped config.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="Of input that is not UTF-8, such as latin-1.")
]
Tokenize = Annotated[
    bool, Option("--tokenize", help="Split punctuation off. Positions then count those tokens.")
]
Threads = Annotated[
    int | None, Option(min=1, metavar="N", help="All cores by default. The result is the same.")
]
Device = Annotated[str, Option(metavar="D", help="Where to compute: cpu, cuda, cuda:1, ...")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Model = Annotated[
    str | None, Option("--model", metavar="MODEL", help="Use a saved model; do not train.")
]
Encoder = Annotated[
    str | None,
    Option(metavar="NAME", help="A Hugging Face encoder, by folder or hub name, to align with."),
]
Lexicon = Annotated[
    str | None,
    Option(metavar="FILE", help="Start from a word list, or a GIZA++ or fast_align table."),
]
Vocabularies = Annotated[
    tuple[str, str] | None, Option(metavar="SRC TGT", help="The .vcb files of a GIZA++ table.")
]
MaxItems = Annotated[int | None, Option(min=1, metavar="N", help="The budget of a search.")]
SourceBrackets = Annotated[
    str | None, Option(metavar="FILE", help="Penn-style trees or CoNLL-U for the trees to follow.")
]
TargetBrackets = Annotated[str | None, Option(metavar="FILE", help="Likewise for the target.")]
Text = Annotated[str, Argument(metavar="TEXT", help="Tokenised sentences; - is stdin.")]
System = Annotated[str | None, Option("--system", metavar="SYSTEM", help="From `itg build`.")]
Chunker = Annotated[
    str | None, Option("--chunker", metavar="CHUNKER", help="From `itg chunker train`.")
]
Chunked = Annotated[
    bool, Option("--chunked", help="The source is tagged and chunked, in columns or brackets.")
]
Density = Annotated[
    int | None, Option(metavar="N", help="Arcs for each word, at most, in a reordering lattice.")
]
GoldBase = Annotated[
    int | None, Option(min=0, max=1, metavar="0|1", help="Where the gold links start counting.")
]


def read_sentences(path: str, chunked: bool, encoding: str | None) -> Iterable[Sequence[str]]:
    return read_chunked(path, encoding) if chunked else map(split, read_lines(path, encoding))


def given(**values: Any) -> dict[str, Any]:
    """Keep the options that the user gave, which then stand in place of settings."""
    return {name: value for name, value in values.items() if value is not None}


def read_lexicon(
    lexicon: str | None, vocabularies: tuple[str, str] | None, encoding: str | None
) -> list[Translation] | None:
    if lexicon is None and vocabularies is not None:
        raise InputError("--vocabularies belongs to a table. Give that with --lexicon.")
    return None if lexicon is None else read_translations(lexicon, encoding, vocabularies)


def read_links_for(
    pairs: Sequence[tuple[Sequence[str], Sequence[str]]],
    path: str,
    source: str | None,
    base: int | None,
    encoding: str | None,
) -> list[Links]:
    """Read links for every pair of a text, and check them against its tokens."""
    numbers = list(range(1, len(pairs) + 1))
    if source is not None and can_reread(source):
        numbers = sentence_numbers(source, encoding)
    links = read_links(path, encoding, base, numbers)
    if len(links) < len(pairs) or any(extra.possible for extra in links[len(pairs) :]):
        raise InputError(
            f"{name_of(path)} has links for {counted(len(links), 'pair')} but the text has"
            f" {len(pairs):,}. Give one line of links for each pair."
        )
    return [
        as_links(
            pair_links,
            len(as_tokens(left)),
            len(as_tokens(right)),
            f"{name_of(path)}, pair {number:,}",
        )
        for number, ((left, right), pair_links) in enumerate(zip(pairs, links, strict=False), 1)
    ]


def read_gold(
    files: tuple[str, str, str] | None, base: int | None, encoding: str | None
) -> list[tuple[str, str, Links]] | None:
    if files is None:
        return None
    text = list(read_two_files(files[0], files[1], encoding))
    links = read_links_for(text, files[2], files[0], base, encoding)
    return [(*pair, pair_links) for pair, pair_links in zip(text, links, strict=True)]


@contextmanager
def sharded_text(
    text: ParallelText,
    other_files: Iterable[str | None],
    steps: str | None,
    where: tuple[int | None, str, bool],
    whole: bool,
    checked: bool = False,
) -> Iterator[tuple["PairSource", "Run"]]:
    """Open the text of a command that torchrun may have started. Only rank 0 shows its progress.

    Args:
        text: the pairs.
        other_files: that the command reads.
        steps: its folder of checkpoints. A run resumes with the sharding that it began with.
        where: the options --threads, --device and --quiet.
        whole: whether every rank must read every line.
        checked: whether to read the files through first, so that no output precedes an error.
    """
    from itg_torch.corpus.source import Source
    from itg_torch.runtime.checkpoints import lacks
    from itg_torch.runtime.ranks import launched
    from itg_torch.runtime.run import shared_run

    threads, device, quiet = where
    if launched() and "-" in (*text.files, *other_files):
        raise InputError("every rank reads the input, so it cannot be standard input. Give files.")
    quiet = quiet or (launched() and os.environ["RANK"] != "0")
    with terminal.progress(quiet) as progress, shared_run(threads, device, progress) as run:
        pairs, ranks = text.pairs, run.ranks
        if launched() and not (
            whole or ranks.total(not ranks.rank and lacks(steps, "em", "block"))
        ):
            pairs, ranks = text.sharded(ranks)
        if checked:
            text.check(pairs)
            ranks.gather({})
        is_piped = text.is_piped and ranks.size == 1
        yield Source(pairs(), text.encoding, is_piped, ranks), run._replace(ranks=ranks)


def aligner_for(
    source: "PairSource", model: str | None, run: "Run", encoder: str | None = None, **options: Any
) -> "Aligner":
    """Load the aligner that --model names, or else train one on the source."""
    from itg_torch import Aligner

    if model is not None:
        return Aligner.load(model, encoder=encoder)
    where: dict[str, Any] = {
        "threads": run.threads,
        "device": run.device or "cpu",
        "progress": run.progress,
    }
    return Aligner.train(source, encoder=encoder, **(where | options))
