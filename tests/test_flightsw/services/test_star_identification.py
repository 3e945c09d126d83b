from collections import Counter

import numpy as np
import pytest
from helpers import ARCSEC, rms
from spinning import (
    REAL_SKY,
    estimate_rows,
    final_difference,
    final_errors,
    made_up_sky,
    need_hipparcos,
    pulses_of,
    run,
)

import hil
from ground.scenario import vary


def test_identifies_stars_and_refuses_false_pulses(tmp_path):
    result = hil.run(made_up_sky(tmp_path, {"duration": 1000, "truth.missed": 0.1}))
    counts = result.summary["identification"]
    assert counts["correct"] >= 0.95 * counts["sightings"] > 1000
    assert counts["wrong"] == 0
    assert counts["false_accepted"] <= 0.05 * counts["false_pulses"] > 2
    assert result.errors["attitude"][-1] < 10 * ARCSEC
    assert result.summary["deferred_packets"] == 0


def test_refuses_both_stars_of_a_close_pair(tmp_path):
    pair = [(355, 0, 2.0), (355, 0.003, 2.5)]
    scenario = made_up_sky(tmp_path, {"truth.false_pulses": 0}, pair)
    numbered = pulses_of(vary(scenario, {"truth.numbered_until": 1e6}))
    of_pair = np.count_nonzero((numbered[:, 0] > 60) & (numbered[:, 2] >= 250))
    counts = hil.run(scenario).summary["identification"]
    without = hil.run(made_up_sky(tmp_path, {"truth.false_pulses": 0})).summary["identification"]
    assert counts["ambiguous"] - without["ambiguous"] >= 0.9 * of_pair > 30
    assert counts["wrong"] == 0


def test_identifies_nothing_before_it_has_converged(tmp_path):
    summary = hil.run(made_up_sky(tmp_path, {"truth.numbered_until": 0})).summary
    assert summary["sensors"]["mapper"]["used"] == 0
    assert summary["identification"]["sightings"] > 100


def test_a_log_gives_what_the_run_gave(tmp_path):
    scenario = made_up_sky(tmp_path)
    logged = estimate_rows(pulses_of(scenario), tmp_path, scenario)
    assert logged.estimates["qw"].tolist() == hil.run(scenario).estimates["qw"].tolist()


def test_picks_the_stars_up_again_after_a_gap(tmp_path):
    scenario = made_up_sky(tmp_path, {"duration": 1500})
    rows = pulses_of(scenario)
    result = estimate_rows(rows[(rows[:, 0] < 500) | (rows[:, 0] > 1300)], tmp_path, scenario)
    assert result.summary["event_counts"]["restarted"] == 1
    assert result.summary["sensors"]["mapper"]["used"] > 0.9 * result.summary["sensors"]["mapper"]["sent"]
    assert final_difference(result.estimates, hil.run(scenario).truth) < 10


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "duration", "sightings"), [(100, 1030, 400), (20, 10_308, 4000)])
def test_the_real_sky_does_no_worse_than_four_known_stars(seeds, duration, sightings):
    need_hipparcos()
    counts, errors = Counter(), []
    for seed in range(seeds):
        result = run({"duration": duration}, REAL_SKY, seed=seed)
        counts.update(result.summary["identification"])
        errors.append(result.errors["attitude"][-1] / ARCSEC)
    four_stars, _ = final_errors(seeds, {"truth.sightings": sightings})
    print(f"{dict(counts)}; rms {rms(errors):.2f} against {rms(four_stars):.2f} arcsec")
    assert counts["correct"] >= 0.95 * counts["sightings"]
    assert counts["wrong"] < 0.01 * counts["sightings"]
    assert rms(errors) <= rms(four_stars)
