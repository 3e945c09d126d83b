"""Python keeps its frames in chunks of 16 KB, and maps and unmaps one each time that a call crosses the last one's end.

Importing and compiling recurse deeply, and so spend a twentieth of their time in the system.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def with_roomy_stack(call: Callable[[], T]) -> T:
    return call()


# A frame of just over 512 KB gets a chunk of 1 MB, whose other half its callees share. Unused pages cost nothing.
with_roomy_stack.__code__ = with_roomy_stack.__code__.replace(co_stacksize=1 << 16)
