import numpy as np
import pytest
from bench import Bench, bench_scenario, readings

from flightsw.core.boot import view
from flightsw.devices import CUSTOM
from flightsw.protocol.codes import Reason
from ground import InputError

SENSORS = {"sensors.horizon": {"kind": "custom", "size": 2}, "sensors.range": {"kind": "custom", "size": 1}}


def test_readings_reach_the_bus_and_a_packet_of_another_size_does_not():
    bench = Bench(**SENSORS)
    horizon, other = bench.load.vehicle.ports["horizon"], bench.load.vehicle.ports["range"]
    reply = bench.frame(
        (horizon.paired, {"sensor": horizon.position, "value": (1, 2), "reference": (3, 4, 5)}),
        (other.reading, {"sensor": other.position, "value": 6}),
        (other.reading, {"sensor": horizon.position, "value": 7}),
    )
    assert reply["event"]["reason"].tolist() == [Reason.UNKNOWN_SENSOR]
    ring = view(bench.computer.arena, bench.load.arena.bus)[0].readings
    found = [(r.kind, r.value.tolist(), r.reference.tolist(), r.referenced) for r in ring.entries[: ring.written]]
    assert found == [(CUSTOM, [1, 2, 0, 0], [3, 4, 5], 1), (CUSTOM, [6, 0, 0, 0], [0, 0, 0], 0)]


def test_a_built_in_estimator_passes_them_by():
    plain, bench = Bench(), Bench(**SENSORS)
    port = bench.load.vehicle.ports["horizon"]
    for t in range(20):
        reply = bench.frame(*readings(t), (port.reading, {"sensor": port.position, "value": (9, 9)}))
    np.testing.assert_array_equal(reply["mekf_telemetry"]["q"], plain.fly(20)["mekf_telemetry"]["q"])


def test_too_many_sizes_are_refused():
    with pytest.raises(InputError, match="no APID is left for the custom_6 packet"):
        bench_scenario(**{f"sensors.c{size}": {"kind": "custom", "size": size} for size in range(1, 7)})
