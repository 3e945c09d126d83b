import numpy as np
from helpers import ARCSEC
from spinning import made_up_sky

import hil
from ground.data.tables import empty_table
from ground.telemetry.uplinks.stars import Uplink
from hil.flying.runner import make_world

SECOND = 10**9


def informed(scenario):
    """An uplink that has been told the true spin axis."""
    uplink, truth = Uplink(scenario, "star-identification"), scenario.truth.options
    estimate = {name: getattr(truth, name) for name in ("tau", "xi", "theta")}
    estimate |= {f"sigma_{name}": 1e-5 for name in estimate}
    list(uplink.packets(np.zeros(0, np.int64), {k: np.array([v]) for k, v in {"time_ns": 0, **estimate}.items()}))
    return uplink


def test_chooses_every_star_that_will_be_seen_and_few_others(tmp_path):
    scenario = made_up_sky(tmp_path, {"duration": 3000, "truth.false_pulses": 0, "truth.numbered_until": 1e6})
    uplink, tables = informed(scenario), []
    for segment in make_world(scenario).segments():
        seen = set(segment.channels["mapper"].values[:, 1])
        tables.append(set(uplink.choose(segment.frames[0] * SECOND - SECOND, segment.frames[-1] * SECOND).numbers))
        assert seen <= tables[-1]
        assert len(segment.frames) == 1 or len(tables[-1]) < 1.5 * len(seen)
    assert len(tables[-1] - tables[0]) > 10


def test_a_small_table_gets_the_brightest(tmp_path):
    roomy, small = (informed(made_up_sky(tmp_path, {"tasks.star-chart.stars": n})).choose(0, SECOND) for n in (64, 10))
    assert small.numbers.tolist() == roomy.numbers[:10].tolist()
    assert small.magnitudes.tolist() == sorted(small.magnitudes)


def test_sends_the_same_however_the_frames_are_cut(tmp_path):
    scenario, ticks = made_up_sky(tmp_path), np.arange(400) * SECOND

    def sent(pieces):
        uplink = informed(scenario)
        return np.concatenate(
            [rows for piece in np.split(ticks, pieces) for rows in uplink.packets(piece, empty_table())]
        )

    whole = sent(1)
    assert whole.tobytes() == sent(400).tobytes()
    assert (whole["time_ns"][whole["first"] == 0] // SECOND).tolist() == [0, 120, 240, 360]


def test_a_table_too_small_for_the_sky_costs_sightings_but_not_the_attitude(tmp_path):
    scenario = made_up_sky(tmp_path, {"sensors.mapper.field_of_view_deg": 70})
    result = hil.run(scenario)
    counts = result.summary["identification"]
    assert 0.5 * counts["sightings"] < counts["correct"] < 0.9 * counts["sightings"]
    assert counts["wrong"] < 0.01 * counts["sightings"]
    assert result.errors["attitude"][-1] < 15 * ARCSEC
