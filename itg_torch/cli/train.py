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
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn an alignment model from parallel text, for `itg align --model`."""
    pairs = options.read_pairs(source, target, joint, encoding)
    options.check_outputs([save], [source, target, joint, config])

    from itg_torch.pipeline import aligner, inputs, storage

    with terminal.progress(quiet) as progress:
        training = aligner.Training(
            pairs, config, tokenize, inputs.make_run(threads, device, progress)
        )
        if not training.shards.pairs:
            raise InputError("no pair has words on both sides, so there is nothing to learn from.")
        storage.save(training.model, save)
