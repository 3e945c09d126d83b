"""The scenario's `[[commands]]`."""

from dataclasses import dataclass
from typing import Any, Literal

from flightsw.checks import within

_KEYS = {
    "no-op": (),
    "reset": (),
    "switch": ("estimator",),
    "enable": ("task",),
    "disable": ("task",),
    "set": ("settings",),
    "dump": ("offset", "length"),
}


@dataclass(frozen=True, kw_only=True)
class Command:
    """Sent in the first frame that ends at or after `at` seconds. `settings` are keys of the scenario."""

    at: float
    command: Literal["no-op", "reset", "switch", "enable", "disable", "set", "dump"]
    estimator: str | None = None
    task: str | None = None
    settings: dict[str, Any] | None = None
    offset: int | None = None
    length: int | None = None

    def __post_init__(self) -> None:
        within(self, "at", 0, 4e9)
        within(self, "offset", 0, 2**32 - 1)
        within(self, "length", 1, 2**16 - 1)
        for key in ("estimator", "task", "settings", "offset", "length"):
            wanted = key in _KEYS[self.command]
            if wanted == (getattr(self, key) is None):
                raise ValueError(f"the {self.command} command {'needs the' if wanted else 'takes no'} key {key}")
