"""What a class's methods are given, what becomes of what they keep, and how one is refused."""

import subprocess
import sys
from typing import ClassVar

import numpy as np
import pytest
from helpers import COMMAND, PATIENCE, environment, flightsw, flightsw_json
from scipy.spatial.transform import Rotation

import hil
from ground import InputError, load_scenario

SHORT = {"duration": 20}
MOUNT = Rotation.from_rotvec([0.4, -1.1, 0.7])


class Still:
    def start(self, q):
        self.q = q

    def predict(self):
        pass


class Witness(Still):
    gain: float = 2
    count: int = 2
    limits: np.ndarray = np.array([1.0, 2.0])
    telemetry: ClassVar = ["clock", "seen", "noise", "star", "horizon", "order", "given"]

    def start(self, t, q):
        self.q, self.clock, self.order = q, t, 0
        self.given = [self.gain, *np.ones(self.count), *self.limits]

    def predict(self, dt, rate):
        self.clock += dt
        self.rate, self.order = rate, 0

    def update_vector(self, reference, sensor, measured, covariance):
        self.seen, self.noise, self.order = np.r_[measured, reference], covariance, 10 * self.order + sensor
        return [1, 2, 3], covariance, False

    def update_attitude(self, measured, sensor):
        self.star, self.order = measured, 10 * self.order + sensor

    def update_earth_limb(self, measured, t):
        self.horizon = measured * t
        return measured[0], 4.0


@pytest.mark.parametrize("uncompiled", ["0", "1"])
def test_readings_arrive_in_order_and_in_body_axes(tmp_path, monkeypatch, uncompiled):
    monkeypatch.setenv("FLIGHTSW_NO_JIT", uncompiled)
    mount, attitude, noise = MOUNT.as_quat().tolist(), Rotation.from_rotvec([1, 2, -0.5]), [0.01, 0.02, 0.03]
    (tmp_path / "s.toml").write_text(f"""
        sensors.gyro = {{kind = "gyro", noise = 1e-3, mount = {mount}}}
        sensors.sun = {{kind = "vector", noise = {noise}, mount = {mount}, direction = true, reference = [0, 0, 5]}}
        sensors.st = {{kind = "attitude", noise = 1e-4, mount = {mount}}}
        sensors.earth-limb = {{kind = "custom", size = 2}}
        estimators.witness = {{gain = 0.5, count = 1, limits = [3, 4]}}""")
    sun, random = (attitude * MOUNT).inv().apply([0, 0, 1.0]), np.random.default_rng(0)
    rates = random.normal(0, 1e-4, (8, 3))
    rows = [[t, *rate, *sun * (7 + t), *(attitude * MOUNT).as_quat(), 6, t] for t, rate in enumerate(rates)]
    header = "t,gyro_x,gyro_y,gyro_z,sun_x,sun_y,sun_z,st_qx,st_qy,st_qz,st_qw,earth-limb_0,earth-limb_1"
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    result = hil.estimate(load_scenario(tmp_path / "s.toml", plugins=[Witness]), [tmp_path / "log.csv"])

    def last(name):
        return [values[-1] for column, values in result.estimates.items() if column.startswith(name)]

    noise = MOUNT.as_matrix() @ np.diag([1e-4, 4e-4, 9e-4]) @ MOUNT.as_matrix().T
    expected = {"clock": [7], "order": [12], "horizon": [42, 49], "given": [0.5, 1, 3, 4], "noise": noise.ravel()}
    expected |= {"seen": [*attitude.inv().apply([0, 0, 1.0]), 0, 0, 1], "rate": MOUNT.apply(rates[-1])}
    for name, values in expected.items():
        np.testing.assert_allclose(last(name), values, atol=1e-12, err_msg=name)
    assert (Rotation.from_quat(last("star")).inv() * attitude).magnitude() < 1e-12
    sensors = result.summary["sensors"]
    assert sensors["sun"]["rejected"] >= 6
    assert sensors["earth-limb"]["innovation_ratio"] == pytest.approx(9)


class Located(Still):
    telemetry = ("field_error", "sun_error", "radius")

    def update_mag(self, reference, model_field, position):
        self.field_error, self.radius = np.abs(model_field - reference).max(), np.linalg.norm(position)

    def update_sun(self, reference, sun_direction):
        self.sun_error = np.abs(sun_direction - reference).max()


def test_the_models_are_those_that_give_readings_their_references():
    columns = hil.run(load_scenario("trmm", SHORT, plugins=[Located])).estimates
    assert 6.6e6 < columns["radius"][-1] < 6.9e6
    assert columns["field_error"].max() < 1e-6
    assert columns["sun_error"].max() < 1e-9


class Fragile(Still):
    def __init__(self):
        self.bias = np.zeros(3)

    def predict(self, t):
        self.P = np.linalg.cholesky(np.eye(3) * (1 if t != 10 else -1))


@pytest.mark.parametrize("uncompiled", ["0", "1"])
def test_an_exception_in_flight_restarts_the_estimator(monkeypatch, capsys, uncompiled):
    monkeypatch.setenv("FLIGHTSW_NO_JIT", uncompiled)
    monkeypatch.setattr(Fragile, "P", np.eye(3), raising=False)
    result = hil.run(load_scenario("trmm", SHORT, plugins=[Fragile]))
    assert [event["t"] for event in result.summary["events"] if event["event"] == "restarted"] == [10]
    assert result.estimates["t"][-1] == 20
    assert ("np.linalg.cholesky" in capsys.readouterr().err) == (uncompiled == "1")


class Damper:
    gain: float = 1.0

    def start(self):
        self.last = None

    def control(self, angle, dt):
        last, self.last = self.last, angle
        return {} if last is None else {"command": -self.gain * (angle + 1.4 * (angle - last) / dt)}


def test_a_controller_closes_the_loop(monkeypatch):
    def angles(gain):
        settings = {"duration": 60, "tasks.damper.gain": gain}
        return hil.run(load_scenario("lst", settings, plugins=[Damper])).truth["angle"]

    held = angles(1)
    assert np.abs(held[-100:]).max() < 0.05 * np.abs(angles(0)[-100:]).max()
    monkeypatch.setenv("FLIGHTSW_NO_JIT", "1")
    np.testing.assert_allclose(angles(1), held, atol=1e-15)


NOTEBOOK = """
import numpy as np, ground, hil
from hil.studies.campaign.plan import Plan
from hil.studies.campaign.run import fly_job
from beside import turned

STEP = 0.5

class DeadReckoning:
    def start(self, q):
        self.q = q
    def predict(self, rate, dt):
        self.q = turned(self.q, STEP * rate * dt)

scenario = ground.load_scenario("trmm", {"duration": 20}, plugins=[DeadReckoning])
direct, linked = (hil.run(scenario, link=link).estimates["qx"] for link in ("direct", "udp"))
print(scenario.flight.estimator, np.array_equal(direct, linked), fly_job(next(Plan(scenario, 2).jobs())).failure)
"""


def test_a_class_with_no_file_flies_in_other_processes(tmp_path):
    (tmp_path / "beside.py").write_text("import numpy as np\ndef turned(q, v):\n    return q + np.append(v, 0)")
    options = {"capture_output": True, "text": True, "cwd": tmp_path, "env": environment(), "timeout": PATIENCE}
    done = subprocess.run([sys.executable, "-"], input=NOTEBOOK, **options)
    assert done.stdout.split()[:2] == ["dead-reckoning", "True"], done.stderr
    assert done.stdout.split()[2:] in ([], ["None"])


FILE = """import numpy as np

def helper(a, b):
    return a @ b

class Mine:
    {head}
    def start(self, q):
        self.q, self.P = q, np.eye(6)
    def predict(self, rate):
        {predict}
    def {update}:
        {body}
"""


def write(folder, head="pass", predict="pass", update="update_vector(self, measured)", body="pass"):
    (folder / "mine.py").write_text(FILE.format(head=head, predict=predict, update=update, body=body))
    return folder / "mine.py"


@pytest.mark.parametrize(
    ("changes", "line", "words"),
    [
        ({"predict": "helper(self.P, rate)"}, 4, r"\(6, 6\) and \(3,\).*\n.*\n.*called from .*mine.py:11"),
        ({"predict": "self.q = rate"}, 11, r"self.q had shape \(4,\), and becomes \(3,\)"),
        ({"predict": "self.q = self.qq"}, 11, "Mine has no qq"),
        ({"update": "update_vector(self, y)"}, 12, "cannot be given y\n.*\n.*measured"),
        ({"update": "update(self, measured)"}, 12, "no sensor's readings would reach update\n.*\n.*update_mag"),
        ({"body": "return measured"}, 12, r"returns nothing, \(innovation"),
        ({"body": "return measured, self.P"}, 12, r"3 numbers, and its covariance has shape \(6, 6\)"),
        ({"head": "telemetry = ['gain']"}, 8, "telemetry lists gain"),
        ({"head": "errors = ['attitude']"}, 8, "errors names 3 states.*self.P has 6"),
    ],
)
def test_a_fault_is_named_at_the_users_line(tmp_path, changes, line, words):
    with pytest.raises(InputError, match=rf"mine.py:{line}: mine: .*{words}"):
        load_scenario("trmm", plugins=[write(tmp_path, **changes)])


def test_print_and_the_debugger_work_uncompiled_and_quitting_ends_the_run(tmp_path):
    plugin = write(tmp_path, predict="print('rate', rate.shape)", body="breakpoint()")
    assert "--no-jit" in flightsw("memory", "trmm", "--plugin", plugin, status=2).stderr
    options = {"capture_output": True, "text": True, "env": environment(PYTHONBREAKPOINT="pdb.set_trace")}
    command = [*COMMAND, "run", "trmm", "--no-jit", "--plugin", plugin]
    done = subprocess.run(command, input="p self.P.shape\ncontinue\nquit\n", timeout=PATIENCE, **options)
    assert "(6, 6)" in done.stdout
    assert done.stdout.count("rate (3,)") == 1
    assert done.returncode != 0
    assert "Traceback" not in done.stderr


STEP = """
import numpy as np
from flightsw import plugin as p

class Gains:
    first = {gain}

@p.numpy_function
def grow(P, v, dt):
    P += Gains.first * np.outer(v, v) * dt + np.eye(3)
    return np.linalg.solve(P, v), P.trace() > 0

@p.estimator(state=p.record(P=("f8", 3, 3)), telemetry=[p.Field("value")], acquire=False)
def mine(bus, state, settings):
    solved, positive = grow(state.P, (1.0, 2.0, 3.0), 0.5)
    state.out.value = solved[2] if positive else 0.0
    p.publish(bus, state.out, bus.time_ns)
    return p.OK
"""


def test_a_step_calls_a_numpy_function_and_never_a_stale_one(tmp_path):
    arguments = ("run", "lst", "--set", "duration=1", "--link", "direct", "--plugin", tmp_path / "step.py")
    for gain, flags in ((1, []), (2, []), (2, ["--no-jit"])):
        (tmp_path / "step.py").write_text(STEP.format(gain=gain))
        assert flightsw_json(*arguments, *flags)["final"]["value"] == pytest.approx(3 / (11 * (1 + 7 * gain)))
    (tmp_path / "step.py").write_text(STEP.format(gain="np.ones(2)"))
    assert "step.py:10: mine: operands could not be broadcast" in flightsw(*arguments, status=2).stderr


def test_a_class_flies_when_the_scenario_gives_it_settings():
    scenario = {"extends": "trmm", "estimators": {"still": {}}}
    assert load_scenario(scenario, plugins=[Still]).flight.estimator == "still"
    assert load_scenario(scenario | {"flight": {"estimator": "mekf"}}, plugins=[Still]).flight.estimator == "mekf"


FAMILY = """
class Interface:
    def start(self, q):
        self.q, self.rate = q.reshape(4, 1), 10.0
    def predict(self):
        raise NotImplementedError

class Parent(Interface):
    def predict(self):
        pass

class Child(Parent):
    pass
"""


def test_of_a_family_of_classes_the_last_descendant_flies(tmp_path):
    (tmp_path / "family.py").write_text(FAMILY)
    scenario = load_scenario("trmm", SHORT, plugins=[tmp_path / "family.py"])
    assert (scenario.flight.estimator, list(scenario.plugins.estimators)) == ("child", ["child", "parent"])
    assert abs(hil.run(scenario).estimates["rate_y"]).max() < 0.01
