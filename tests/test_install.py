"""The project as a user gets it: built into a wheel, and run from elsewhere with nothing writable."""

import subprocess
import sys
import zipfile

import pytest
from helpers import PATIENCE, ROOT, flightsw

PACKAGES = ("flightsw", "ground", "hil")


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, timeout=PATIENCE, **options
    )


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the tracked files, because a build writes into its source folder."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    folder = tmp_path_factory.mktemp("source")
    for name in run("git", "ls-files", cwd=ROOT).stdout.splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((ROOT / name).read_bytes())
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_packages_and_no_other(source, wheel):
    packaged = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packaged == {
        str(p.relative_to(source)) for name in PACKAGES for p in (source / name).rglob("*") if p.is_file()
    }


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    # A file in each cache folder's place stops root too, which permissions would not.
    for package in (tmp_path / "site").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    assert "400 used" in flightsw("run", "spinner", cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"), **nowhere).stdout
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_clean_install_runs_the_demo(wheel, tmp_path, origin):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", wheel if origin == "wheel" else f"git+{ROOT.as_uri()}")
    assert "400 used" in run(tmp_path / "venv/bin/flightsw", "run", "spinner", cwd=tmp_path, env={}).stdout
