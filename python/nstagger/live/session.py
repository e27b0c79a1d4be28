"""``Session``: the thread that runs one tab's experiment at a watchable pace."""

import logging
import threading
import time
from collections.abc import Callable

from .experiment import Experiment
from .messages import Wishes, encoded
from .stage import Stage

FRAME_SECONDS = 1 / 40
_FAST_FRAME_SECONDS = 1 / 15
# A page that has painted nothing for so long is hidden, and its work waits for it.
_UNWATCHED_SECONDS = 5.0
_MOST_STEPS_OWED = 10


class Session(threading.Thread):
    """
    Args:
        show: Gets each frame, on this thread; and None after a fault, which ends the session.
    """

    def __init__(self, stage: Stage, show: Callable[[bytes | None], None]) -> None:
        super().__init__(name="nstagger-live", daemon=True)
        self._experiment, self._show = Experiment(stage), show
        self._news = threading.Condition()
        self._unread: Wishes | None = None
        self._wishes: Wishes | None = None
        self._is_closed, self._steps_owed, self._watched_at = False, 0, time.monotonic()

    def wish(self, wishes: Wishes) -> None:
        """In place of any that it has not yet read."""
        with self._news:
            self._unread = wishes
            self.watched()

    def watched(self) -> None:
        with self._news:
            self._watched_at = time.monotonic()
            self._news.notify()

    def close(self) -> None:
        with self._news:
            self._is_closed = True
            self._news.notify()

    def run(self) -> None:
        try:
            self._work()
        except Exception:
            logging.getLogger(__name__).exception("a tab's simulation has stopped")
            self._show(None)

    def _work(self) -> None:
        experiment, due = self._experiment, 0.0
        while True:
            with self._news:
                self._news.wait_for(lambda: self._has_news() or self._may_advance())
                if self._is_closed:
                    return
                wishes, self._unread = self._unread, None
            if wishes is not None:
                self._heed(wishes)
                self._show(encoded(experiment.frame()))
            if not self._may_advance():
                continue
            self._advance()
            frame = encoded(experiment.frame())
            # A frame waits for its time, and not the work for the next: a network's come in bursts.
            with self._news:
                if self._news.wait_for(self._has_news, due - time.monotonic()):
                    continue  # the page would still be painting this one when the answer came
            due = time.monotonic() + FRAME_SECONDS
            self._show(frame)

    def _heed(self, wishes: Wishes) -> None:
        pressed = wishes.steps - (self._wishes or wishes).steps
        self._steps_owed = min(self._steps_owed + max(pressed, 0), _MOST_STEPS_OWED)
        self._wishes = wishes
        self._experiment.heed(wishes)
        if not self._experiment.may_go_on:
            self._steps_owed = 0

    def _advance(self) -> None:
        experiment, until = self._experiment, time.monotonic() + _FAST_FRAME_SECONDS
        experiment.advance()
        self._steps_owed = max(self._steps_owed - 1, 0)
        is_fast = experiment.wishes.fast and not experiment.wishes.paused
        while (
            is_fast and time.monotonic() < until and experiment.may_go_on and not self._has_news()
        ):
            experiment.advance()

    def _has_news(self) -> bool:
        return self._is_closed or self._unread is not None

    def _may_advance(self) -> bool:
        if self._wishes is None or not self._experiment.may_go_on:
            return False
        is_watched = time.monotonic() < self._watched_at + _UNWATCHED_SECONDS
        return is_watched and (self._steps_owed > 0 or not self._wishes.paused)
