"""The errors that a caller may want to tell apart from other bad input."""

from typing import Any


class InfeasibleError(ValueError):
    """No filter meets the constraints or the tolerance."""


class SolverError(ValueError):
    """The solver failed on this problem. Another solver may succeed."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped an iterative design. `results` ends with the best filter so far."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__("the design was interrupted; its best filter is in .results[-1]")
        self.results = results
