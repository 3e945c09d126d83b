"""What the process that `Watch` starts does: draw the panel on standard error, until its standard input ends."""

import contextlib
import copy
import gc
import os
import pickle
import queue
import sys
import threading
import time
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.panel import Panel as Frame
from rich.table import Table
from rich.text import Text

from ground.data.units import format_time
from ground.report.panel import Panel
from hil.link.tap import TAP, TapReader

_REFRESH_SECONDS = 0.25
_LOG_SECONDS = 10.0


def _printable(text: str, style: str = "") -> Text:
    return Text("".join(filter(str.isprintable, text)), style)


def _picture(panel: Panel, reader: TapReader, unpaced: str) -> Frame:
    late, worst, missed = (int(reader.tap[name]) for name in ("late_ns", "worst_late_ns", "missed"))
    paced = f"{format_time(late / 1e9)}, worst {format_time(worst / 1e9)}; {missed:,} missed"
    table = Table.grid(padding=(0, 2))
    for label, text, trouble in panel.lines((paced if worst else unpaced, missed > 0)):
        table.add_row(_printable(label, "dim"), _printable(text, "bold red" * trouble))
    behind = "too fast to follow: counts and events are incomplete" if reader.unseen else None
    return Frame(table, title=_printable(panel.title), title_align="left", subtitle=behind)


def _listen(lines: "queue.Queue[str | None]") -> None:
    for line in sys.stdin.buffer:
        lines.put(line.decode(errors="replace"))
    lines.put(None)


def _draw(path: str) -> None:
    blank, unpaced = pickle.loads(Path(path).read_bytes()[TAP.itemsize :])
    reader, console, lines = TapReader(path), Console(stderr=True), queue.Queue[str | None]()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    live = Live(console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
    panel, session, logged, ended = blank, -1, time.monotonic(), False
    with contextlib.ExitStack() as stack:
        while not ended:
            with contextlib.suppress(queue.Empty):
                ended = (line := lines.get(timeout=_REFRESH_SECONDS)) is None
                if line:
                    console.print(_printable(line), soft_wrap=True)
            if session != (session := int(reader.tap["session"])):
                panel = copy.deepcopy(blank)
            panel.add(reader.read())
            # Until there is a frame, the terminal is for news of the compilation.
            if panel.frame >= 0 and console.is_interactive:
                if not live.is_started:
                    stack.enter_context(live)
                live.update(_picture(panel, reader, unpaced), refresh=True)
            elif panel.frame >= 0 and (ended or time.monotonic() > logged + _LOG_SECONDS):
                logged = time.monotonic()
                console.print(_picture(panel, reader, unpaced))


def main() -> None:
    gc.enable()
    if hasattr(os, "nice"):
        os.nice(10)
    # The parent may have been killed, and the terminal closed.
    with contextlib.suppress(OSError):
        try:
            _draw(sys.argv[1])
        finally:
            Path(sys.argv[1]).unlink()
    os._exit(0)
