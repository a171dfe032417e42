"""Run an iterative design under a time limit, a progress bar and Ctrl-C."""

from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from evdesign._base.progress import Deadline, progress_bar
from evdesign.fitting.options import Options

Step = TypeVar("Step")


class Watch:
    """A context that absorbs Ctrl-C. `stopped` is then the status: why the work ended early."""

    def __init__(self, options: Options) -> None:
        self.deadline, self._progress = Deadline(options.time_limit), options.progress
        self.stopped: str | None = None

    def steps(self, steps: Iterable[Step], label: str) -> Iterator[Step]:
        """Pass on the first step, and later ones while there is time."""
        with progress_bar(label, self._progress, unit="step") as bar:
            for step in steps:
                yield step
                bar.update()
                if self.is_late():
                    return

    def is_late(self) -> bool:
        if self.deadline.passed:
            self.stopped = "time limit"
        return self.deadline.passed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if kind is KeyboardInterrupt:
            self.stopped = "interrupted"
        return kind is KeyboardInterrupt
