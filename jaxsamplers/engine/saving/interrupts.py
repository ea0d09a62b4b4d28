"""Holding SIGINT and SIGTERM back until a checkpoint has been saved."""

import signal
import sys
import threading
import time
from typing import Any

_ECHO = 1.0  # seconds within which a second signal is the first one again, passed on by a shell or a launcher


class Interrupts:
    """Inside `with`, a signal only sets `pending`. A second Ctrl-C, and leaving the block, let it through."""

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted and threading.current_thread() is threading.main_thread()
        self.pending = 0
        self._since, self._explained = 0.0, False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        for number in (signal.SIGINT, signal.SIGTERM) if self.wanted else ():
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._previous[number] = signal.signal(number, self.hear)
        return self

    def __exit__(self, failure: Any, *details: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if failure is None:
            self.deliver()

    def hear(self, number: int, frame: Any = None) -> None:
        if not self.pending:
            self.pending, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._since + _ECHO:
            self.deliver()

    def explain_delay(self) -> None:
        """Say once why a run goes on after a signal, if that lasts long enough to notice."""
        if self.pending and not self._explained and time.monotonic() > self._since + _ECHO:
            self._explained = True
            print("Finishing the replicates in hand to save them. Ctrl-C stops without saving.", file=sys.stderr)

    def deliver(self) -> None:
        """Do what the signal would have done. If the program's own handler returns, the run goes on."""
        number, self.pending = self.pending, 0
        if not number:
            return
        handler = self._previous.get(number)
        if not callable(handler):
            raise SystemExit(128 + number)
        handler(number, None)
