"""Progress with rate and time left: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time

from tqdm import tqdm

from hpcabc.errors import log

_FIRST_LINE_SECONDS = 5
_LONGEST_SILENCE_SECONDS = 300


class Progress:
    def __init__(self, what: str, total: int, done: int = 0, unit: str = "rows", shown: bool = True) -> None:
        self._what, self._total, self._unit = what, total, unit
        self._done = self._done_before = done
        self._began = self._last_line = time.monotonic()
        self._bar, self._shown = None, shown
        if shown and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            self._bar = tqdm(desc=what, total=total, initial=done, unit=f" {unit}", unit_scale=total > 9999)

    def advance(self, amount: int) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
            return
        # Lines thin out, so that a run of days leaves a short log.
        pause = min(_LONGEST_SILENCE_SECONDS, _FIRST_LINE_SECONDS + (self._last_line - self._began) / 4)
        if time.monotonic() - self._last_line > pause and self._done < self._total:
            self._write_line()

    def _write_line(self) -> None:
        self._last_line = time.monotonic()
        rate = (self._done - self._done_before) / max(self._last_line - self._began, 1e-9)
        left = tqdm.format_interval((self._total - self._done) / rate) if rate else "unknown time"
        speed = f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"
        log.info(
            f"{self._what}: {self._done:,} of {self._total:,} {self._unit}, {speed} {self._unit}/s, "
            f"{left} left"
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown and self._done > self._done_before:
            self._write_line()
