"""Progress on standard error: a bar where it can be redrawn, and a few plain lines in a log."""

import contextlib
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import Self, TypeVar

from tqdm import tqdm

# Seconds before a log gets its first count. The wait doubles, so an hour takes eight lines.
FIRST_WAIT = 10.0

Item = TypeVar("Item")


class Progress:
    """A count that only rises. Work of unknown length has no ``total``, and so no percentage."""

    def __init__(
        self,
        label: str,
        unit: str,
        shown: bool,
        *,
        total: int | None = None,
        done: int = 0,
        leave: bool = False,
    ) -> None:
        shown = shown and sys.stderr is not None
        drawn = shown and _can_redraw()
        self._label, self._unit, self._total, self._done = label, unit, total, done
        self._logged, self._lock = shown and not drawn, threading.Lock()
        self._start, self._wait = monotonic(), FIRST_WAIT
        self._stage, self._since, self._done_before, self._expected = "", self._start, done, total
        self._bar = tqdm(
            desc=label, total=total, initial=done, unit=f" {unit}", leave=leave, disable=not drawn
        )

    def __enter__(self) -> Self:
        self._log("started")
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._bar.refresh()  # since the last count may have come too soon to be drawn
        self._bar.close()
        if error is None:
            self._log(self._count())

    def stage(self, text: str, seconds_left: float | None = None) -> None:
        """Say what is now being done, and how long the whole is likely to take from here."""
        with self._lock:
            self._stage, self._since, self._done_before = text, monotonic(), self._done
            self._bar.set_postfix_str(text + _left(seconds_left))
            self._log(text + _left(seconds_left))

    def expect(self, more: int) -> None:
        """For work of unknown length: about this many more are to come, by what is known now."""
        self._expected = self._done + more

    def advance(self, count: int = 1) -> None:
        """Any thread may call it."""
        with self._lock:
            self._done += count
            now = monotonic()
            left = _left(self._seconds_left(now))
            if self._total is None:
                self._bar.set_postfix_str(self._stage + left, refresh=False)
            self._bar.update(count)
            if now - self._start >= self._wait and self._done != self._total:
                self._wait = 2 * (now - self._start)
                self._log(f"{self._count()} so far{left}")

    def _seconds_left(self, now: float) -> float | None:
        """At the pace of this stage."""
        made = self._done - self._done_before
        if self._expected is None or not made:
            return None
        return max(self._expected - self._done, 0) * (now - self._since) / made

    def over(self, items: Sequence[Item]) -> Iterator[Item]:
        """The items, each counted when the next is asked for."""
        for item in items:
            yield item
            self.advance()

    def _count(self) -> str:
        out_of = "" if self._total is None else f" of {self._total:,}"
        return f"{self._done:,}{out_of} {self._unit} in {monotonic() - self._start:,.0f} s"

    def _log(self, text: str) -> None:
        if self._logged:
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def announced(text: str, shown: bool) -> Iterator[None]:
    """For work that has nothing to count."""
    shown = shown and sys.stderr is not None
    drawn = shown and _can_redraw()
    if shown and not drawn:
        print(text, file=sys.stderr, flush=True)
    with tqdm(desc=text, bar_format="{desc}", leave=False, disable=not drawn):
        yield


def _left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return (
        f", about {math.ceil(seconds)} s left"
        if seconds < 100
        else f", about {seconds / 60:.0f} min left"
    )


def _can_redraw() -> bool:
    """A notebook's stream is no terminal, but it too obeys a carriage return."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
