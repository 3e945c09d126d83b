"""Runs on a Dask cluster, which gives the runs of a lost worker to another."""

import itertools
import logging
import sys
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any, Final

from ground.data.errors import InputError, RunError
from hil.studies.campaign.plan import Job
from hil.studies.campaign.run import Outcome, fly_job, lost

_IN_FLIGHT: Final = 4096


def _connect(address: str, timeout: float) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
    # Its log repeats, with tracebacks, what we say in one line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address, timeout=timeout, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not the address of a Dask scheduler: {error}") from error
    except (OSError, RuntimeError) as error:
        raise RunError(f"no Dask scheduler answers at {address}") from error


def run_on_cluster(jobs: Iterable[Job], address: str, timeout: float) -> Generator[Outcome, None, None]:
    """Outcomes as they come. `timeout` is the seconds for which the scheduler may be out of reach."""
    with _connect(address, timeout) as client:
        from distributed import KilledWorker, as_completed

        if not client.nthreads():
            print(f"Waiting for a worker to join {address}...", file=sys.stderr)
        waiting, sent = iter(jobs), {}
        done = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for job in itertools.islice(waiting, count):
                future = client.submit(fly_job, job, pure=False)
                sent[future.key] = job
                done.add(future)

        submit(_IN_FLIGHT)
        for future in done:
            job = sent.pop(future.key)
            try:
                outcome = future.result()
                submit(1)
            except KilledWorker:
                outcome = lost(job)
                submit(1)
            except (InputError, RunError):
                raise
            except CancelledError as error:
                raise RunError(f"the Dask scheduler at {address} was lost, or cancelled the campaign") from error
            except Exception as error:
                raise RunError(f"the cluster at {address} cannot run flightsw: {error}") from error
            yield outcome
