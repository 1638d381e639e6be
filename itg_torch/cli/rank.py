"""`itg rank`."""

import math

from itg_torch.cli import options, terminal
from itg_torch.corpus.files import ParallelText
from itg_torch.formats.lexicons import as_cell
from itg_torch.runtime.files import check_outputs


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
    check_outputs([output], [source, target, joint, model])
    pairs = list(ParallelText(source, target, joint, columns, encoding).pairs())

    from itg_torch.align.ranking import rank_score
    from itg_torch.corpus.source import Source
    from itg_torch.runtime.run import make_run

    with terminal.progress(quiet) as progress:
        run, given = make_run(threads, device, progress), Source(pairs)
        aligner = options.aligner_for(given, model, run, tokenize=tokenize)
        alignments = aligner._stream(given, run, tokenize=tokenize)
        scores = [rank_score(x.score, *pair) for x, pair in zip(alignments, pairs, strict=True)]

    def row(index: int) -> str:
        text = (as_cell(side.replace("\t", " ").strip(" ")) for side in pairs[index])
        score = f"{scores[index]:.4f}" if scores[index] > -math.inf else ""
        return "\t".join([str(index + 1), score, *text])

    terminal.write_lines(map(row, sorted(range(len(pairs)), key=lambda i: -scores[i])), output)
