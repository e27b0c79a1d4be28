"""Finishing a piece of work before a signal acts."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C, SIGTERM and hang-ups in place of stopping. Either of the first two acts if it
    comes again; a closing terminal sends several hang-ups. What is ignored, as by nohup, stays so.
    """
    received: list[int] = []
    hang_up = getattr(signal, "SIGHUP", None)
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, *filter(None, [hang_up])) if in_main_thread else ()
    previous = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}
    if previous.get(hang_up) == signal.SIG_IGN:  # type: ignore[arg-type]
        del previous[hang_up]  # type: ignore[arg-type]

    def note(number: int, _: object) -> None:
        received.append(number)
        for other, handler in previous.items():
            if other != hang_up and number != hang_up:
                signal.signal(other, handler)

    for number in previous:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
