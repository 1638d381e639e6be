"""`itg check`."""

from typing import Annotated

from typer import Exit, Option

from itg_torch.cli import terminal
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import check_device

_HEAD = "path", "back end", "type", "largest difference", "ms", "ms on the CPU"


def _row(*cells: str) -> None:
    terminal.write_lines([f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |"], None)


def check(
    device: Annotated[
        str | None, Option("--device", metavar="D", help="Such as cuda or mps. [default: the GPU]")
    ] = None,
    batch: Annotated[int, Option("--batch", min=1, max=4096, help="Pairs in a timed step.")] = 16,
    words: Annotated[int, Option("--words", min=3, max=64, help="Words on each side.")] = 16,
) -> None:
    """Run every device path against the CPU, and print a table of agreement and times.

    The table is Markdown, for a report. The exit status is 1 if any path fails.
    """
    import torch

    from itg_torch import device_check

    name = device or torch.accelerator.current_accelerator(check_available=True)
    if name is None:
        raise InputError("there is no GPU. To try the paths without one, give --device cpu.")
    check_device(str(name), "float32")
    where = torch.device(name)
    terminal.write_lines([device_check.setting(where), f"{batch} pairs of {words} words", ""], None)
    _row(*_HEAD)
    _row(*["---"] * len(_HEAD))
    agreed = []
    for outcome in device_check.outcomes(where, batch, words):
        agreed.append(outcome.agrees)
        verdict = outcome.error or f"{outcome.difference:.0e}"
        times = (f"{1000 * x:,.1f}" for x in (outcome.seconds, outcome.cpu_seconds))
        _row(
            outcome.path,
            outcome.backend,
            str(outcome.dtype).removeprefix("torch."),
            verdict if outcome.agrees else f"FAILS: {verdict}",
            *(("", "") if outcome.error else times),
        )
    terminal.write_lines(["", f"{sum(agreed)} of {len(agreed)} paths agree."], None)
    raise Exit(int(not all(agreed)))
