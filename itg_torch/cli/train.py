"""`itg train`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.errors import InputError


def train(
    save: Annotated[str, Option(metavar="MODEL", help="Where the model goes.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    config: options.Config = None,
    gold: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="SRC TGT LINKS", help="Also learn from these gold links."),
    ] = None,
    gold_base: options.GoldBase = None,
    lexicon: options.Lexicon = None,
    vocabularies: options.Vocabularies = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn an alignment model from parallel text, for `itg align --model`."""
    pairs = options.read_pairs(source, target, joint, encoding)
    options.check_outputs([save], [source, target, joint, config, lexicon, *(gold or ())])
    entries, examples = options.read_lexicon(lexicon, vocabularies, encoding), None
    if gold is not None:
        text = list(options.read_pairs(gold[0], gold[1], None, encoding))
        links = options.read_links_for(text, gold[2], gold[0], gold_base, encoding)
        examples = [(*pair, own) for pair, own in zip(text, links, strict=True)]

    from itg_torch.pipeline import inputs, storage
    from itg_torch.pipeline.training import Hints, Training

    with terminal.progress(quiet) as progress:
        run = inputs.make_run(threads, device, progress)
        training = Training(pairs, config, tokenize, run, Hints(examples, entries))
        if not training.shards.pairs:
            raise InputError("no pair has words on both sides, so there is nothing to learn from.")
        storage.save(training.model, save)
