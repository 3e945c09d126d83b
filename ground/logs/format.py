"""The scenario's `[log]` table."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How the user's logs differ from our own format."""
