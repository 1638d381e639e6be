"""What a user sees while a kernel compiles: one notice, and a Ctrl-C that ends it cleanly."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event

from itg_torch.runtime import threads


class _AtStart(event.Listener):
    """Calls a function whenever one of Numba's events starts."""

    def __init__(self, call: Callable[[event.Event], None]) -> None:
        self._call = call

    def on_start(self, started: event.Event) -> None:
        self._call(started)

    def on_end(self, ended: event.Event) -> None:
        """Do nothing, as only the starts matter."""


class Notice:
    """Says once why the first run is slow."""

    given = False

    @classmethod
    def give(cls, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not cls.given and module.startswith("itg_torch."):
            cls.given = True
            log = logging.getLogger(__name__)  # with no handlers, Python shows only warnings
            log.log(
                logging.INFO if log.hasHandlers() else logging.WARNING,
                "Compiling kernels for this processor. This happens once; they are then cached.",
            )


event.register("numba:compile", _AtStart(Notice.give))


@contextmanager
def signals_between_passes() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the compiler starts its next pass, or is done.

    LLVM calls back into Python. An interrupt that is raised there is printed and lost, and leaves
    the kernel half built. A worker thread hears no signal, and stops once its caller has.
    """
    thread = threading.current_thread()
    held: list[tuple[int, Any]] = []
    handlers: dict[int, Any] = {}

    def deliver(_: event.Event | None = None) -> None:
        if threading.current_thread() is not thread:
            return
        while held:
            number, frame = held.pop()
            handlers[number](number, frame)
        if threads.state.reasons:
            raise KeyboardInterrupt  # Numba would take a plain Exception for a typing error

    with ExitStack() as stack:
        stack.callback(deliver)
        for number in (signal.SIGINT, signal.SIGTERM) if thread is threading.main_thread() else ():
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda *call: held.append(call))
                stack.callback(signal.signal, number, handlers[number])
        stack.enter_context(event.install_listener("numba:run_pass", _AtStart(deliver)))
        yield
