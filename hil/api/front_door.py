"""The commands as Python functions, which `flightsw` offers under their names.

Each imports its work when it is called, so that `bounds_check` can come before Numba does.
"""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from ground.data.errors import InputError, RunError, unknown
from hil.api.arguments import AnyScenario, File, Options, check_number, logs_of, path_of, prepared
from hil.export.targets import FMU, GOALS, TARGETS
from hil.link.scheduling import LONGEST_SPIN, Pacing
from hil.operations.destination import Destination
from hil.operations.links import FASTEST, choose_link

if TYPE_CHECKING:
    from ground.files.unpack import Log
    from ground.scenario import Scenario
    from hil.api.results import Alignment, Campaign, Comparison, Export, Result, Views
    from hil.flying.route import Route
    from hil.studies.fits import Fitted


def _fly(scenario: "Scenario", logs: list["Log"], route: "Route", destination: Destination) -> "Result":
    from hil.api.collector import Collector
    from hil.operations.flight import fly_to, plan_flight

    flight = plan_flight(scenario, logs, route)
    collector = Collector(flight.scenario)
    summary = fly_to(flight, route, destination, [collector])
    destination.check_verdict(summary)
    return collector.result(summary)


def run(
    scenario: AnyScenario,
    *,
    link: str | None = None,
    connect: str | None = None,
    realtime: bool = False,
    speed: float | None = None,
    spin: float = 0.0,
    core: int | None = None,
    fifo: bool = False,
    watch: bool = False,
    resume: File | None = None,
    checkpoint: File | None = None,
    **options: Unpack[Options],
) -> "Result":
    """Simulate a scenario: a built-in name, a file or a dict.

    The flight computer is in this process, unless `link` is "udp" or "tcp" or it has to keep real time.
    Further options: settings, estimator, seed, plugins, out, overwrite, strict, no_jit and bounds_check.
    """
    check_number("speed", speed, 1e-9, FASTEST)
    check_number("spin", spin, 0, LONGEST_SPIN)
    check_number("core", core, 0, 1 << 20, whole=True)
    pace, pacing = float(speed or bool(realtime)), Pacing(float(spin), None if core is None else int(core), bool(fifo))
    with prepared(scenario, options) as (loaded, destination):
        from hil.flying.route import Route

        chosen = choose_link(link, connect, "udp" if pace or pacing != Pacing() else "direct")
        route = Route(chosen, pace, pacing, path_of(resume), path_of(checkpoint), bool(watch))
        return _fly(loaded, [], route, destination)


def estimate(
    scenario: AnyScenario,
    logs: Any,
    *,
    skip_bad_rows: bool = False,
    link: str | None = None,
    connect: str | None = None,
    resume: File | None = None,
    checkpoint: File | None = None,
    **options: Unpack[Options],
) -> "Result":
    """Put logs through the flight computer. A log is a path, a data frame or a dict of arrays; several go in a list.

    Further options: settings, estimator, seed, plugins, out, overwrite, strict, no_jit and bounds_check.
    """
    with prepared(scenario, options, skip_bad_rows) as (loaded, destination):
        from hil.flying.route import Route

        route = Route(choose_link(link, connect, "direct"), resume=path_of(resume), checkpoint=path_of(checkpoint))
        return _fly(loaded, logs_of(logs, loaded), route, destination)


def _views_of(fitted: "Fitted") -> "Views":
    from hil.api.results import Later, Views

    return Views(fitted.describe(fitted.summary), Later(fitted.html), Later(fitted.charts))


def smooth(scenario: AnyScenario, logs: Any, *, skip_bad_rows: bool = False, **options: Unpack[Options]) -> "Result":
    """Fit the attitude to whole logs, with hindsight. The logs and further options are those of `estimate`."""
    with prepared(scenario, options, skip_bad_rows) as (loaded, destination):
        from ground.data.tables import empty_table
        from hil.api.results import Result, in_seconds
        from hil.operations.fit import smooth_to

        fitted = smooth_to(loaded, logs_of(logs, loaded), destination)
        destination.check_verdict(fitted.summary)
        truth, errors = in_seconds(empty_table()), in_seconds(empty_table())
        return Result(in_seconds(fitted.table), truth, errors, fitted.summary, _views_of(fitted))


def align(
    scenario: AnyScenario,
    logs: Any,
    *,
    method: str | None = None,
    skip_bad_rows: bool = False,
    **options: Unpack[Options],
) -> "Alignment":
    """Find the sensors' mounts, by "batch", "kalman" or "two-stage". Logs and options are those of `estimate`."""
    with prepared(scenario, options, skip_bad_rows) as (loaded, destination):
        from hil.api.results import Alignment, in_seconds
        from hil.operations.fit import align_to

        fitted = align_to(loaded, logs_of(logs, loaded), method, destination)
        destination.check_verdict(fitted.summary)
        return Alignment(in_seconds(fitted.table), fitted.summary, _views_of(fitted))


def compare(
    scenario: AnyScenario,
    logs: Any = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    skip_bad_rows: bool = False,
    **options: Unpack[Options],
) -> "Comparison":
    """Fly each estimator, or each value in `sweep`, on the same logs, or else on the same simulation.

    One that does not finish draws a warning. The further options are those of `estimate`.
    """
    with prepared(scenario, options, skip_bad_rows) as (loaded, destination):
        from ground.report.comparison import comparison_charts, comparison_page, describe_comparison
        from hil.api.collector import Collector
        from hil.api.results import Comparison, Later, Views
        from hil.operations.comparison import compare_to

        collectors: dict[str, Collector] = {}
        found = compare_to(
            loaded,
            [] if logs is None else logs_of(logs, loaded),
            _sweeps(sweep or {}),
            destination,
            lambda name, varied: [collectors.setdefault(name, Collector(varied))],
        )
        summary, failed = found.summary, found.failed
        if summary["status"] == "interrupted":
            raise RunError("interrupted")
        if failed:
            _tell_of_failure(f"{', '.join(failed)} did not finish: {found.runs[failed[0]]['failure']}", destination)
        destination.check_verdict(summary)
        charts = Later(lambda: comparison_charts(summary, found.curves))
        views = Views(describe_comparison(summary), Later(lambda: comparison_page(summary, charts.value)), charts)
        results = {name: kept.result(found.runs[name]) for name, kept in collectors.items() if name not in failed}
        return Comparison(results, summary, views)


def _tell_of_failure(message: str, destination: Destination) -> None:
    """The runs that finished are worth having, so this is an error only if the user has asked for strictness."""
    if destination.strict:
        raise RunError(message)
    warnings.warn(message, stacklevel=3)


def _sweeps(sweep: Mapping[str, Iterable[Any]]) -> list[tuple[str, list[Any]]]:
    from ground.scenario.document import plain

    wrong = InputError('sweep gives each key a list of values, as in {"sensors.mag.noise": [50, 100]}')
    if not isinstance(sweep, Mapping) or any(isinstance(v, str) or not isinstance(v, Iterable) for v in sweep.values()):
        raise wrong
    sweeps = [(key, plain(list(values))) for key, values in sweep.items()]
    if not all(values for _, values in sweeps):
        raise wrong
    return sweeps


def montecarlo(
    scenario: AnyScenario,
    runs: int = 100,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> "Campaign":
    """Fly `runs` seeds at each combination of the values in `sweep`. With `out`, the same call resumes.

    Runs that fail draw a warning. The further options are those of `run`.
    """
    with prepared(scenario, options, quiet=False) as (loaded, destination):
        from ground.scenario.document import plain
        from hil.api.results import Campaign, Later, Views
        from hil.operations.campaign import campaign_to, check_finished, scenario_words
        from hil.studies.campaign.plan import MAX_RUNS
        from hil.studies.campaign.plot import campaign_charts, campaign_page
        from hil.studies.campaign.results import describe
        from hil.studies.sweeps import assignments

        check_number("runs", runs or 0, 1, MAX_RUNS, whole=True)
        check_number("workers", workers, 1, 4096, whole=True)
        # A dict or a class has no name on a command line, and a command without it would fly something else.
        source = os.fspath(scenario) if isinstance(scenario, str | os.PathLike) else "SCENARIO"
        plugins = [*loaded.plugins.paths, *["FILE"] * bool(loaded.plugins.pickled)]
        settings = assignments(plain(dict(options.get("settings") or {})))
        words = scenario_words(source, plugins, settings, options.get("estimator"))
        found = campaign_to(loaded, int(runs), _sweeps(sweep or {}), workers, scheduler, destination, words)
        check_finished(found, destination)
        summary = found.summary
        if summary["failed"]:
            _tell_of_failure(f"{summary['failed']:,} of {summary['runs']:,} runs failed", destination)
        destination.check_verdict(summary)
        charts = Later(lambda: campaign_charts(summary, found.histories))
        views = Views(describe(summary), Later(lambda: campaign_page(summary, charts.value)), charts)
        return Campaign(found.rows(), summary, views)


def export(
    scenario: AnyScenario, target: str = "host", *, optimise: str = "speed", **options: Unpack[Options]
) -> "Export":
    """Write the flight code as an object file for `target`, with its C headers and examples, into `out`.

    Further options: settings, estimator, seed, plugins, out and overwrite.
    """
    for name, value, choices in (("target", target, [*TARGETS, FMU]), ("optimise", optimise, GOALS)):
        if value not in choices:
            raise unknown(name, str(value), choices)
    with prepared(scenario, options) as (loaded, destination):
        from hil.api.results import Export
        from hil.export.bundle import describe
        from hil.operations.firmware import export_to

        summary, path = export_to(loaded, target, optimise, destination)
        return Export(path, summary, describe(summary))
