"""What ``accelerate`` tells its user."""

import sys
import warnings
from collections import Counter
from typing import Any

import nstagger_kernels as nk

_SPECTRAL = ("blocks", "spectral layers", "transforms", "inverse transforms")


class Summary:
    """What was replaced, and what was left and why.

    Attributes:
        has_kernels: Whether the code already called layers that were replaced.
    """

    def __init__(self) -> None:
        self.done: Counter[str] = Counter()
        self.left: Counter[tuple[str, str]] = Counter()
        self.has_kernels = False

    def note(self, what: str, why_not: str | None = None) -> None:
        if why_not:
            self.left[what, why_not] += 1
        else:
            self.done[what] += 1

    @property
    def gains(self) -> bool:
        """Without a spectral layer, channels-last fields would only cost copies."""
        return self.has_kernels or any(self.done[what] for what in _SPECTRAL)

    def __str__(self) -> str:
        done = ", ".join(f"{what} ({count})" for what, count in self.done.items())
        reasons: dict[str, list[str]] = {}
        for (what, why), count in self.left.items():
            reasons.setdefault(why, []).append(what if count == 1 else f"{what} ({count})")
        where = "the fused kernels" if nk.uses_kernels() else "the reference back end"
        said = [f"on {where}: {done}"] if done else []
        for why, names in reasons.items():
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            said.append(f"left {', '.join(names[:3])}{more}, since {why}")
        return "; ".join(said)


class Journal:
    """Shared by a model's modules. It speaks once the outermost call of them has returned.

    Attributes:
        depth: How many of those calls are under way.
    """

    def __init__(self, title: str, verbose: bool, has_gained: bool = False) -> None:
        self.title, self.verbose, self.has_gained, self.depth = title, verbose, has_gained, 0
        self._news: list[Summary] = []
        self._said: set[tuple[str, str]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return Journal, (self.title, self.verbose, self.has_gained)

    def add(self, name: str, summary: Summary) -> None:
        """Another shape mostly gives the same summary, which is not repeated."""
        if (entry := (name, str(summary))) not in self._said:
            self._said.add(entry)
            self._news.append(summary)

    def tell(self, is_whole: bool) -> None:
        """
        Args:
            is_whole: Whether all of the model has now been seen.
        """
        if not self._news:
            return
        news, self._news, total = self._news, [], Summary()
        for summary in news:
            total.done += summary.done
            total.left += summary.left
        self.has_gained |= bool(total.done)
        if is_whole and not self.has_gained:
            message = f"nstagger.accelerate found nothing to speed up in {self.title}"
            warnings.warn(
                "; ".join(filter(None, [message, str(total)])), RuntimeWarning, stacklevel=3
            )
        elif self.verbose and str(total):
            print(f"nstagger: {total}", file=sys.stderr)


def reason(failure: BaseException) -> str:
    """Why code was left, from what Dynamo or the rewriting raised."""
    kind, text = type(failure).__name__, str(failure).strip().partition("\n")[0][:120]
    if kind == "Refusal":
        return text
    if "RecompileLimit" in kind:
        return "it changes from call to call"
    return f"it cannot be captured as one graph ({text or kind})"
