"""Runs on this host's cores. Unlike the standard pools, it knows which run a dead worker held, and carries on."""

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
from collections import Counter, deque
from collections.abc import Generator, Iterable
from multiprocessing.connection import Connection, wait
from typing import Any, Final

from ground.data.errors import InputError, RunError
from hil.studies.campaign.plan import Job
from hil.studies.campaign.run import Outcome, fly_job, lost

_ATTEMPTS: Final = 2
# A forked worker starts with all that the parent has imported and compiled. Only Linux forks safely.
_FORKS: Final = sys.platform == "linux"
# Windows can wait on at most 63 things at once.
_MOST_WORKERS: Final = 60 if sys.platform == "win32" else sys.maxsize


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(connection: Connection, inherited: list[Connection]) -> None:
    # Ctrl-C is the parent's to act on, and standard output is the parent's to write.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.dup2(2, 1)
    gc.freeze()
    # Only once these copies are closed does the parent's death close the pipes.
    for other in inherited:
        other.close()
    with contextlib.suppress(EOFError, OSError):
        while True:
            job = connection.recv()
            try:
                connection.send(fly_job(job))
            except (InputError, RunError) as error:
                connection.send(error)


class _Workers:
    def __init__(self) -> None:
        self._context: Any = multiprocessing.get_context("fork" if _FORKS else "spawn")
        self.processes: dict[Connection, Any] = {}

    def start(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        process = self._context.Process(target=_serve, args=(theirs, [*self.processes, ours] * _FORKS), daemon=True)
        process.start()
        theirs.close()
        self.processes[ours] = process
        return ours

    def stop(self, connection: Connection) -> None:
        process = self.processes.pop(connection)
        process.kill()
        process.join()
        connection.close()

    def close(self) -> None:
        for connection in list(self.processes):
            self.stop(connection)


def run_locally(jobs: Iterable[Job], count: int) -> Generator[Outcome, None, None]:
    """Outcomes as they come, from up to `count` processes. Close the generator to end them early."""
    fresh, again = iter(jobs), deque[Job]()
    busy: dict[Connection, Job] = {}
    deaths = Counter[tuple[int, int]]()
    with contextlib.closing(_Workers()) as workers:

        def employ(connection: Connection | None) -> None:
            if job := again.popleft() if again else next(fresh, None):
                connection = connection or workers.start()
                busy[connection] = job
                with contextlib.suppress(OSError):  # It has died, which the next wait will show.
                    connection.send(job)

        for _ in range(min(count, _MOST_WORKERS)):
            employ(None)
        while busy:
            ready = wait(list(busy))
            for connection in [connection for connection in busy if connection in ready]:
                job = busy.pop(connection)
                try:
                    outcome = connection.recv()
                except (EOFError, OSError):
                    workers.stop(connection)
                    deaths[job.number, job.seed] += 1
                    if deaths[job.number, job.seed] < _ATTEMPTS:
                        again.append(job)
                    else:
                        yield lost(job)
                    employ(None)
                    continue
                if isinstance(outcome, Exception):
                    raise outcome
                employ(connection)
                yield outcome
