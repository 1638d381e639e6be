"""`itg lm`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.text import read_lines, split
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import check_outputs


def lm(
    text: options.Text,
    order: Annotated[int | None, Option(min=1, metavar="N", help="3 by default.")] = None,
    model: Annotated[
        str | None, Option("--model", metavar="ARPA", help="Print each line's log10 probability.")
    ] = None,
    output: options.Output = None,
    encoding: options.Encoding = None,
    quiet: options.Quiet = False,
) -> None:
    """Train a Kneser-Ney language model and print it as ARPA, or score text with one."""
    if model is not None and order is not None:
        raise InputError("--order is for training. Drop it, or drop --model.")
    check_outputs([output], [text, model])
    terminal.show_messages(quiet)

    from itg_torch.corpus.text import number_sentences
    from itg_torch.formats import arpa
    from itg_torch.translate.lm.kneser_ney import estimate
    from itg_torch.translate.lm.model import LanguageModel

    corpus = number_sentences(map(split, read_lines(text, encoding)))
    if model is None:
        terminal.write_lines(arpa.lines(estimate(corpus, order or 3)), output)
        return
    scores = LanguageModel(arpa.read(model, encoding)).score(corpus)
    terminal.write_lines((f"{score:.6f}" for score in scores), output)
    if len(scores) and not quiet:
        mean = scores.sum() / (len(corpus.tokens) + len(scores))
        terminal.say(
            f"Perplexity, with unknown words and sentence ends: {10 ** min(-mean, 300):.6g}"
        )
