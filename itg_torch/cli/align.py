"""`itg align`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.formats.errors import InputError
from itg_torch.formats.parallel import can_reread


class Format(StrEnum):
    pharaoh = "pharaoh"
    tree = "tree"
    jsonl = "jsonl"
    words = "words"


def align(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    output: options.Output = None,
    style: Annotated[
        Format, Option("--format", help="Links as i-j, ITG trees, JSON Lines, or linked words.")
    ] = Format.pharaoh,
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="Use a saved model; do not train.")
    ] = None,
    save: Annotated[str | None, Option(metavar="MODEL", help="Keep the trained model.")] = None,
    config: options.Config = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Learn from parallel text and align its words. Output line N belongs to input line N."""
    pairs = options.read_pairs(source, target, joint, encoding)
    if model is not None and (save is not None or config is not None):
        raise InputError("--save and --config are for training. Drop them, or drop --model.")
    options.check_outputs([output, save], [source, target, joint, model, config])

    from itg_torch.pipeline import aligner, inputs, output as formats, storage

    with terminal.progress(quiet) as progress:
        run = inputs.make_run(threads, device, progress)
        if model is None:
            training = aligner.Training(pairs, config, tokenize, run)
            if save is not None:
                storage.save(training.model, save)
            alignments = training.alignments()
        else:
            loaded = storage.load(model)
            if can_reread(*filter(None, (source, target, joint))):
                for _ in options.read_pairs(source, target, joint, encoding):
                    pass  # bad input is refused before any output
            alignments = aligner.stream(loaded, pairs, tokenize, run)
        terminal.write_lines(map(formats.WRITERS[style], alignments), output)
