"""Print the figures of docs/spinner.md: the six estimators, and the report's claims. It takes some minutes."""

from pathlib import Path

import numpy as np

import hil
from ground import load_scenario

ARCSEC = np.radians(1 / 3600)
FOOT_POUND = 1.3558179483314
DISTURBED = Path(__file__).resolve().parents[1] / "examples" / "spinner-disturbed.toml"
ESTIMATORS = ("window", "ekf", "schmidt", "noise-added", "least-squares", "jazwinski")
SHORT_SEEDS, LONG_SEEDS = 100, 30


def errors_of(source, estimator, seeds, settings=None):
    """Each error as an array (seed, sighting); `total` and `spin` are in arcsec."""
    runs = [hil.run(load_scenario(source, settings, estimator=estimator, seed=seed)).errors for seed in range(seeds)]
    errors = {name: np.array([run[name] for run in runs]) for name in ("attitude", "phi", "psi", "momentum", "nees")}
    spin = (errors["phi"] + errors["psi"] + np.pi) % (2 * np.pi) - np.pi
    return errors | {"total": errors["attitude"] / ARCSEC, "spin": spin / ARCSEC}


def late_spin(errors):
    return np.sqrt(np.mean(errors["spin"][:, -100:] ** 2, axis=1))


def stays_within(values, limit, sighting):
    return np.mean(np.all(np.abs(values[:, sighting - 1 :]) <= limit, axis=1))


def show(case, results):
    for name, errors in results.items():
        median, high = np.percentile(errors["total"][:, -1], (50, 95))
        wins = np.mean(late_spin(errors) < late_spin(results["ekf"]))
        print(
            f"{case:<10}{name:<14} total {median:.1f} / {high:.1f}, NEES {errors['nees'][:, -1].mean():.3g}, "
            f"late spin {np.median(late_spin(errors)):.1f}, beats ekf in {wins:.0%}",
            flush=True,
        )


def main():
    short = {name: errors_of("spinner", name, SHORT_SEEDS) for name in ESTIMATORS}
    show("400", short)
    squares, added = short["least-squares"], short["noise-added"]
    print(f"least-squares spin within 10 from 75: {stays_within(squares['spin'], 10, 75):.0%}")
    print(f"least-squares r within 2e-5 from 114: {stays_within(squares['momentum'] / FOOT_POUND, 2e-5, 114):.0%}")
    for name, errors in (("noise-added", added), ("window", short["window"])):
        print(f"{name} spin within 3 from 300: {stays_within(errors['spin'], 3, 300):.0%}")
    for gain in (0.003, 0.01, 0.02, 0.05, 0.1):
        errors = errors_of("spinner", "schmidt", LONG_SEEDS, {"estimators.schmidt.gain": gain})
        print(f"schmidt gain {gain}: late spin {np.median(late_spin(errors)):.1f}")
    show("4,000", {name: errors_of("spinner", name, LONG_SEEDS, {"truth.sightings": 4000}) for name in ESTIMATORS})
    show("disturbed", {name: errors_of(DISTURBED, name, LONG_SEEDS) for name in ESTIMATORS})


if __name__ == "__main__":
    main()
