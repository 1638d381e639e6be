"""Writing files atomically, and saying why a file cannot be read or written."""

import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from itg_torch.runtime import compression
from itg_torch.runtime.errors import InputError, name_of

PathLike = str | os.PathLike[str]


def unreadable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"cannot read {name_of(path)}: {error.strerror or error}. Check the path.")


def check_writable(path: PathLike) -> None:
    """Raise InputError if a file cannot be written, so that this shows before long work."""
    target = Path(path) if Path(path).exists() else Path(path).resolve()
    if target.is_dir():
        raise InputError(f"cannot write {name_of(path)}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {name_of(path)}: its folder does not exist. Create it.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"cannot write {name_of(path)}: no permission. Choose another place.")


def check_text_name(path: PathLike) -> None:
    """Refuse a name that promises a kind of file that is not written."""
    if (suffix := Path(path).suffix.lower()) in compression.UNWRITTEN:
        raise InputError(
            f"cannot write {name_of(path)}: {suffix} files are not written. Give a name for plain"
            " text, or one that ends in .gz, .bz2, .xz or .zst."
        )


def check_outputs(
    outputs: Iterable[str | None], inputs: Iterable[str | None], save: str | None = None
) -> None:
    """Refuse at once a file that cannot be written, or that would replace another in use."""
    if save == "-":
        raise InputError("--save takes a file, not standard output. Name one.")
    used = {os.path.realpath(path) for path in inputs if path and os.path.isfile(path)}
    for path in (*outputs, save):
        if path is not None and path != "-":
            check_writable(path)
            if path != save:
                check_text_name(path)
            if os.path.realpath(path) in used:
                raise InputError(f"{path} is already used by this command. Write to another file.")
            used.add(os.path.realpath(path))


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Report an OSError of the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {name_of(path)}: {error.strerror or error}."
            " Free some space or choose another place."
        ) from None


class _Draft(io.FileIO):
    """A file whose own failures, and no others, are reported under the name of its target."""

    def __init__(self, draft: Path, target: PathLike) -> None:
        with writing(target):
            super().__init__(draft, "wb")
        self._target = target

    def write(self, data: Any) -> int:
        with writing(self._target):
            return super().write(data)


@contextmanager
def write_atomically(path: PathLike, compress: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is whole. It is compressed as its name says."""
    special = Path(path).exists() and not Path(path).is_file()  # a pipe or device is just written
    target = Path(path) if special else Path(path).resolve()
    draft = target if special else target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}")
    try:
        with io.BufferedWriter(_Draft(draft, path)) as file:
            with ExitStack() as stack:
                out: Any = file
                if compress and (kind := compression.by_name(os.fspath(path))):
                    out = stack.enter_context(kind.writer(file))
                yield out
            if not special:
                with writing(path):
                    file.flush()
                    os.fsync(file.fileno())
        if not special:
            with writing(path):
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    finally:
        if not special and draft.exists():
            draft.unlink()
