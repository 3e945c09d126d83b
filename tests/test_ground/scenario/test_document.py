import math
import re
from datetime import UTC, datetime

import pytest
from helpers import EXAMPLES

from ground.data.errors import InputError
from ground.scenario import built_in_names, load_scenario
from ground.scenario.document import MAX_EXTENDS, parse_setting

TEXT = """description = "Détecteur à 5 °C"
epoch = 2020-08-16T17:30:00+05:30
[sensors.st]
kind = "attitude"
noise_arcsec = [1, 1, 8]
[estimators.mekf]
"""


@pytest.fixture
def load(tmp_path):
    def load(content, settings=None):
        (tmp_path / "mine.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path / "mine.toml", settings)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(load, encoding, ending):
    assert load(TEXT.replace("\n", ending).encode(encoding)).toml() == load(TEXT).toml()


@pytest.mark.parametrize(("words", "encoding"), [("Спутник", "cp1251"), ("表示衛星", "cp932"), ("卫星", "gbk")])
def test_another_code_page_may_be_in_a_comment_but_is_not_guessed_in_a_value(load, words, encoding):
    assert load(f'extends = "spinner"  # {words}\n'.encode(encoding)).name == "mine"
    with pytest.raises(InputError, match=r"mine\.toml, line 2: .* save it as UTF-8"):
        load(f'extends = "spinner"\ndescription = "{words}"\n'.encode(encoding))


def test_units_and_zones_are_converted(load):
    scenario = load(TEXT)
    assert scenario.sensors["st"].noise == pytest.approx([math.radians(n / 3600) for n in (1, 1, 8)])
    assert scenario.epoch.isoformat() == "2020-08-16T12:00:00+00:00"


def test_settings_from_the_command_line(load):
    lines = ["sensors.st.noise_deg=180", "description = plain words", "flight.period=0.5", "epoch=2021-03-04"]
    scenario = load(TEXT, dict(map(parse_setting, lines)))
    assert (scenario.sensors["st"].noise, scenario.description, scenario.flight.period) == (math.pi, "plain words", 0.5)
    assert scenario.epoch == datetime(2021, 3, 4, tzinfo=UTC)
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_setting("flight.period")


def test_extends_merges_removes_and_finds_files_beside_it(load, tmp_path):
    (tmp_path / "bases").mkdir()
    (tmp_path / "bases" / "first.toml").write_text('extends = "spinner"\nflight.period = 2\nseed = 4\n')
    (tmp_path / "bases" / "second.toml").write_text('extends = "first.toml"\nflight.max_gap = 50\n')
    scenario = load('extends = "bases/second.toml"\nseed = 5\nestimators.window = false\n')
    assert (scenario.flight.period, scenario.flight.max_gap, scenario.seed) == (2, 50, 5)
    assert scenario.flight.estimator == "ekf"


def test_extends_is_limited_in_depth(load, tmp_path):
    for depth in range(MAX_EXTENDS):
        (tmp_path / f"{depth}.toml").write_text(f'extends = "{f"{depth - 1}.toml" if depth else "spinner"}"')
    assert load(f'extends = "{MAX_EXTENDS - 2}.toml"').truth.world == "spinner"
    with pytest.raises(InputError, match=f"at most {MAX_EXTENDS} deep"):
        load(f'extends = "{MAX_EXTENDS - 1}.toml"')


MANY_SENSORS = "".join(f'sensors.s{k} = {{ kind = "attitude", noise = 1 }}\n' for k in range(65))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flihgt.period = 1", "unknown scenario key 'flihgt'; did you mean 'flight'?"),
        ("flight.Period = 1", "unknown scenario key 'flight.Period'; did you mean 'period'?"),
        ("sensors.mapper.slits = [{ azimuth = 0, elevaton = 0 }]", "slits[0].elevaton'; did you mean 'elevation'?"),
        ("estimators.window.zzz = 1", "'estimators.window.zzz'; choose from:"),
        ("estimators.windw = {}", "did you mean 'window'?"),
        ('sensors.sun.kind = "vectr"', "did you mean 'vector'?"),
        ('sensors.sun.kind = "vector"', "sensors.sun: missing key noise"),
        ('flight.period = "1"', "flight.period: Expected float, got str"),
        ("flight = 3", "flight must be a table"),
        ('log.sensors.mapper.delay = "late"', "log.sensors.mapper.delay: Expected float, got str"),
        ('truth.theta_deg = "1"', "truth.theta_deg must be a number"),
        ("truth.theta = 1\ntruth.theta_deg = 1", "truth.theta is given twice"),
        ("flight.period = nan", "flight.period must be a finite number"),
        ("truth.theta_deg = 1" + "0" * 400, "too large"),
        ("seed = 1" + "0" * 5000, "is not valid TOML"),
        ("flight.period = 1,5", "mine.toml is not valid TOML: Expected newline or end of document after a statement"),
        ("seed = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("flight.period = 1e-9", "period must be from 1e-05 to 3600"),
        ("duration = 1e12", "duration must be from 0 to 1e+09"),
        (MANY_SENSORS, "there are 66 sensors, and the limit is 64"),
        ("format = 99", "has format 99"),
    ],
    ids=lambda value: value[:40],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(f'extends = "spinner"\n{text}\n')


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ('"mine.toml"', "extends itself"),
        ('"other.toml"', "extends itself"),
        ('"spiner"', "did you mean 'spinner'?"),
        ('"absent.toml"', "No such file"),
        ("3", "extends must name"),
    ],
)
def test_bad_bases(load, tmp_path, base, message):
    (tmp_path / "other.toml").write_text('extends = "mine.toml"')
    with pytest.raises(InputError, match=re.escape(message)):
        load(f"extends = {base}")


@pytest.mark.parametrize("source", [*built_in_names(), EXAMPLES / "sentinel2a.toml", EXAMPLES / "lightsail2.toml"])
def test_the_resolved_scenario_loads_again_to_the_same_load(load, source):
    first = load_scenario(source)
    again = load(first.toml())
    assert again.document() == first.document()
    assert (again.load.identity, again.load.words, again.log) == (first.load.identity, first.load.words, first.log)


def test_a_star_mapper_shortens_the_batch_unless_it_is_given():
    assert load_scenario("spinner").link.batch < load_scenario("trmm").link.batch
    assert load_scenario("spinner", {"link.batch": 8192}).link.batch == 8192
