import pytest

from ground.logs.reader import read_logs
from ground.scenario import load_scenario

SCENARIO = """
epoch = 2020-08-16T12:00:00Z
sensors.gyro = { kind = "gyro", noise = 1e-5 }
sensors.mag = { kind = "vector", noise = 50 }
sensors.st = { kind = "attitude", noise = 1e-4, mount = [0.5, -0.1, 0.7, 0.5] }
estimators.mekf = {}
"""


@pytest.fixture
def scenario_with(tmp_path):
    (tmp_path / "craft.toml").write_text(SCENARIO)
    return lambda settings=None: load_scenario(tmp_path / "craft.toml", settings)


@pytest.fixture
def read(tmp_path, scenario_with):
    """Reads these texts as the files a.csv, b.csv and so on."""

    def read(*texts, settings=None, scenario=None):
        paths = [tmp_path / f"{letter}.csv" for letter in "abc"[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return read_logs(paths, scenario or scenario_with(settings))

    return read
