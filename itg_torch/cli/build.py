"""`itg build`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal


def build(
    save: Annotated[str, Option(metavar="SYSTEM", help="Where the system goes.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    dev: Annotated[
        tuple[str, str] | None, Option(metavar="SRC REF", help="Text to tune the weights on.")
    ] = None,
    config: options.Config = None,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Make a translation system from tokenised parallel text, for `itg translate`."""
    pairs = options.read_pairs(source, target, joint, encoding)
    options.check_outputs([save], [source, target, joint, config, *(dev or ())])
    held_out = list(options.read_pairs(*dev, None, encoding)) if dev else []

    from itg_torch.pipeline.translator import Translator

    with terminal.progress(quiet) as progress:
        Translator.build(pairs, held_out, config, threads=threads, progress=progress).save(save)
