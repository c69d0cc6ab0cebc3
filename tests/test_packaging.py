"""The package as it is installed, away from the checkout. Nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SMALL = ["data.simulation.subjects=2", "optimizer.restarts=1", "optimizer.max_iter=2"]


def run(*command, cwd, path=""):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for folder in ("bistable_dl", "conf", "datamodules"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "train.py"):
        shutil.copy(ROOT / file, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        run("git", *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def site(checkout, tmp_path_factory):
    """A folder into which a wheel of the checkout is installed."""
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", *OFFLINE, checkout, cwd=folder)
    run(*PIP, "install", *OFFLINE, "--target", "site", *folder.glob("*.whl"), cwd=folder)
    return folder / "site"


def files(folder):
    found = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder) for file in found if "__pycache__" not in file.parts}


def test_the_wheel_holds_every_file_and_keeps_conf_out_of_the_top_level(checkout, site):
    presets = {"conf" / file for file in files(checkout / "conf")}
    assert files(site / "bistable_dl") == files(checkout / "bistable_dl") | presets
    assert files(site / "datamodules") == files(checkout / "datamodules")
    assert not (site / "conf").exists()


def test_a_git_url_installs_the_same_files(checkout, site, tmp_path):
    run(*PIP, "install", *OFFLINE, "--target", tmp_path, f"git+{checkout.as_uri()}", cwd=tmp_path)
    assert files(tmp_path / "bistable_dl") == files(site / "bistable_dl")


def test_the_installed_command_runs_the_default_study(site, tmp_path):
    where = "from bistable_dl.presets import conf_folder; print(conf_folder())"
    assert run(sys.executable, "-c", where, cwd=tmp_path, path=site).startswith(str(site))
    command = [site / "bin" / "bistable-dl", "train", *SMALL, "optimizer.engine=torch"]
    printed = run(*command, cwd=tmp_path, path=site)
    assert "rms_mlp on necker_eeg (SIMULATED data)" in printed and "2 of 2 folds" in printed
    assert [file.name for file in tmp_path.iterdir()] == ["runs"]
    assert list(tmp_path.glob("runs/**/offline-run-*/*.wandb"))


def test_train_py_works_when_the_checkout_shadows_an_installed_copy(checkout, site):
    assert "id: rms_mlp" in run(sys.executable, "train.py", "--cfg", cwd=checkout, path=site)


def test_every_dependency_is_pinned():
    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = {
        canonicalize_name(line.split("==")[0]): line.split("==")[1]
        for line in lines
        if "==" in line
    }
    extras = [name for extra in project["optional-dependencies"].values() for name in extra]
    for wanted in map(Requirement, project["dependencies"] + extras):
        if wanted.name != "bistable-dl":
            assert pins[canonicalize_name(wanted.name)] in wanted.specifier
