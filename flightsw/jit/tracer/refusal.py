"""Why a function cannot be compiled, in its author's terms."""

from typing import Final

FIXED_SHAPES: Final = "Keep every shape fixed: use np.where, or give unwanted entries a weight of zero."


class Refusal(Exception):
    """`places` are the (file, line) of each call in progress, innermost first."""

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy
        self.places: list[tuple[str, int]] = []
