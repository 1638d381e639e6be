"""`itg rank`."""

import math

from itg_torch.cli import options, terminal
from itg_torch.cli.inputs import ParallelText
from itg_torch.formats.lexicons import as_cell


def rank(
    source: options.Source = None,
    target: options.Target = None,
    joint: options.Joint = None,
    columns: options.Columns = None,
    output: options.Output = None,
    model: options.Model = None,
    tokenize: options.Tokenize = False,
    encoding: options.Encoding = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    quiet: options.Quiet = False,
) -> None:
    """Sort pairs, likeliest translations first: line number, score, source and target."""
    terminal.show_messages(quiet)
    options.check_outputs([output], [source, target, joint, model])
    pairs = list(ParallelText(source, target, joint, columns, encoding).pairs())

    from itg_torch.pipeline import aligning, inputs, storage
    from itg_torch.pipeline.training import Training

    with terminal.progress(quiet) as progress:
        run = inputs.make_run(threads, device, progress)
        if model is None:
            alignments = Training(pairs, None, tokenize, run).alignments()
        else:
            alignments = aligning.stream(storage.load(model), pairs, tokenize, run)
        scores = [-math.inf if result.score is None else result.score for result in alignments]

    def row(index: int) -> str:
        text = (as_cell(side.replace("\t", " ").strip(" ")) for side in pairs[index])
        score = f"{scores[index]:.4f}" if scores[index] > -math.inf else ""
        return "\t".join([str(index + 1), score, *text])

    terminal.write_lines(map(row, sorted(range(len(pairs)), key=lambda i: -scores[i])), output)
