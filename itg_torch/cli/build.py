"""`itg build`."""

from typing import Annotated

from typer import Option

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.runtime.files import check_outputs


def build(
    save: Annotated[str, Option(metavar="SYSTEM", help="Where the system goes.")],
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    dev: Annotated[
        tuple[str, str] | None, Option(metavar="SRC REF", help="Text to tune the weights on.")
    ] = None,
    config: options.Config = None,
    phrases: Annotated[
        str | None,
        Option(metavar="FROM", help="links (the default), trees, or both. Overrides the config."),
    ] = None,
    chunker: options.Chunker = None,
    chunked: options.Chunked = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
) -> None:
    """Make a translation system from tokenised parallel text. Run it again to resume."""
    terminal.show_messages(quiet)
    check_outputs([], [source, target, joint, config, chunker, *(dev or ())], save)
    pairs = ParallelText(source, target, joint, columns, encoding).token_pairs(chunked)
    held_out = ParallelText(*dev, encoding=encoding).token_pairs(chunked) if dev else []

    from itg_torch.runtime import checkpoints
    from itg_torch.translate.translator import Translator, settings_of

    changes = {} if phrases is None else {"model": {"phrases": phrases}}
    settings = settings_of(config, **changes).model_dump()
    folder = checkpoints.folder_for(save)
    with terminal.progress(quiet) as progress:
        Translator.build(
            pairs,
            held_out,
            settings,
            chunker=chunker,
            steps=folder,
            threads=threads,
            progress=progress,
        ).save(save)
    checkpoints.clear(folder)
