"""Messages and progress on standard error."""

import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterable

QUIET_START = 1.5  # s: a run shorter than this shows no progress
REDRAW = 0.25  # s between updates on a terminal
LOG_PERIOD = 10.0  # s between lines about one stage, when the output goes to a file

_STARTED = time.monotonic()


def tell(kind: str, lines: Iterable[str]) -> None:
    for line in lines:
        print(f"{kind}: {line}" if kind else line, file=sys.stderr)


class Progress(logging.Handler):
    """Shows `stage`, `detail` and the time so far. With `follow_log`, the solver sets `stage`."""

    def __init__(self, stage: str, *, follow_log: bool = False, in_place: bool = True) -> None:
        super().__init__(logging.INFO)
        self._task, self.stage, self.detail = stage, stage, ""
        self._logger = logging.getLogger("snl_registration")
        self._follow_log, self._level_before = follow_log, self._logger.level
        self._in_place = in_place and sys.stderr.isatty()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> "Progress":
        if self._follow_log:
            self._logger.addHandler(self)
            self._logger.setLevel(logging.INFO)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self._logger.removeHandler(self)
        self._logger.setLevel(self._level_before)

    def emit(self, record: logging.LogRecord) -> None:
        self.stage = f"{self._task}: {record.getMessage()}"

    def _show(self) -> None:
        shown, shown_at = None, 0.0
        while not self._done.wait(QUIET_START if shown is None else REDRAW):
            stage, elapsed = self.stage, time.monotonic() - _STARTED
            text = f"[{elapsed:.0f} s] {stage} {self.detail}".rstrip()
            if self._in_place:
                width = shutil.get_terminal_size().columns - 1
                print(f"\r\x1b[K{text[:width]}", end="", file=sys.stderr, flush=True)
            elif stage != shown or elapsed - shown_at >= LOG_PERIOD:
                print(text, file=sys.stderr, flush=True)
                shown_at = elapsed
            shown = stage
        if self._in_place and shown is not None:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
