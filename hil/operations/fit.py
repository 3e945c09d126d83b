"""`smooth` and `align`: a fit to whole logs."""

from collections.abc import Sequence

from ground.files.unpack import Log
from ground.logs.reader import read_logs
from ground.scenario import Scenario
from hil.operations.destination import Destination
from hil.studies.fits import Fitted, align_files, align_log, smooth_files, smooth_log


def smooth_to(scenario: Scenario, logs: Sequence[Log], destination: Destination) -> Fitted:
    log = read_logs(logs, scenario)
    folder = destination.folder("smooth", scenario.toml(), *logs, files=smooth_files(scenario))
    fitted = smooth_log(scenario, log)
    if folder:
        fitted.write(folder)
    return fitted


def align_to(scenario: Scenario, logs: Sequence[Log], method: str | None, destination: Destination) -> Fitted:
    log = read_logs(logs, scenario)
    folder = destination.folder("align", method, scenario.toml(), *logs, files=align_files(scenario))
    fitted = align_log(scenario, log, method)
    if folder:
        fitted.write(folder)
    return fitted
