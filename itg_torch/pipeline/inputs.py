"""From what a caller gives to what the models take."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from itg_torch.formats import tokens
from itg_torch.formats.corpus import Texts
from itg_torch.formats.tokens import Sentence
from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.progress import Progress
from itg_torch.runtime.ranks import joined, launched
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import available_cores

Pair = Sequence[Sentence]
Tokens = tuple[Sequence[str], Sequence[str]]
_SAMPLE = 200  # sentences that are looked at for signs of raw text
_log = logging.getLogger(__name__)


def checked_pairs(pairs: Iterable[Pair], tokenize: bool) -> Iterator[tuple[Sentence, Sentence]]:
    """Strings that are only to be cut at spaces stay whole, as many are cut faster together."""

    def words(sentence: Sentence) -> Sentence:
        if isinstance(sentence, str):
            return tokens.tokenize(sentence) if tokenize else sentence.rstrip("\r\n")
        if not set(map(type, sentence)) <= {str} and not all(isinstance(w, str) for w in sentence):
            raise TypeError
        return sentence

    for number, pair in enumerate(pairs, 1):
        try:
            source, target = () if isinstance(pair, str) else pair
            result = words(source), words(target)
        except (TypeError, ValueError):
            raise InputError(
                f"pair {number:,} is {quote(str(pair))}. Give a list of (source, target) pairs,"
                " each side a string or a list of strings."
            ) from None
        yield result


def token_pairs(pairs: Iterable[Pair], tokenize: bool) -> Iterator[Tokens]:
    """Cut strings into tokens. Lists of tokens stay as they are."""
    for source, target in checked_pairs(pairs, tokenize):
        yield tokens.as_tokens(source), tokens.as_tokens(target)


def warn_if_untokenized(texts: Texts) -> None:
    raw = [
        name
        for name, text in zip(("source", "target"), texts, strict=True)
        if tokens.looks_untokenized(text.sentences(0, _SAMPLE))
    ]
    if raw:
        _log.warning(
            f"the {' and '.join(raw)} text does not look tokenised, which costs accuracy."
            " Tokenise it, or give --tokenize (tokenize=True in Python)."
        )


def make_run(threads: int | None, device: object, progress: Progress | None) -> Run:
    """Check where the work is to be done."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}, but must be at least 1.")
    name = None if str(device) == "cpu" else str(device)
    if name is not None:
        import torch

        try:
            torch.zeros(1, dtype=torch.float64, device=name).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).split("\n")[0].split(". ")[0][:120]
            raise InputError(f"device {quote(name)} cannot be used: {cause}. Use cpu.") from None
    run = Run(min(threads or available_cores(), 256), name, said=set())
    return run._replace(progress=progress) if progress else run


@contextmanager
def shared_run(threads: int | None, device: str, progress: Progress) -> Iterator[Run]:
    """Under torchrun, this rank's: with its share of the cores and its own GPU."""
    if launched():
        threads = threads or max(available_cores() // int(os.environ["LOCAL_WORLD_SIZE"]), 1)
        device = f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
    run = make_run(threads, device, progress)
    with joined(run.device) as ranks:
        yield run._replace(ranks=ranks)
