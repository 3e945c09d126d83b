"""What kernels and tasks return."""

from typing import Final

# Zero is what forgotten and cleared memory holds, so it must not mean success.
FAILED: Final = 0
OK: Final = 1
NOT_FINITE: Final = 2
NOT_POSITIVE: Final = 3
GATED: Final = 4
