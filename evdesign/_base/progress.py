"""Progress bars and time limits for long work."""

import math
import time
from typing import Any

from tqdm import tqdm


def progress_bar(label: str, show: bool | None, total: int | None = None, unit: str = "it") -> Any:
    """A bar on standard error. With `show` None, it appears on a terminal after a second."""
    disable = None if show is None else not show
    delay = 1.0 if show is None else 0.0
    return tqdm(desc=label, total=total, unit=unit, disable=disable, delay=delay, leave=False)


class Deadline:
    """A moment, `seconds` from now. With None it never comes."""

    def __init__(self, seconds: float | None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self._end - time.monotonic())

    @property
    def passed(self) -> bool:
        return self.remaining == 0
