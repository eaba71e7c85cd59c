"""lrplan as a user installs it, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["analysis", "cli", "data", "models", "records", "scheduler", "train"]


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run([str(word) for word in command], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def files(root):
    found = (file for package in PACKAGES for file in (root / package).rglob("*") if file.is_file())
    return {file.relative_to(root) for file in found if "__pycache__" not in file.parts}


def install(requirement, source):
    """Into a new environment that borrows this one's libraries, but not its editable lrplan."""
    home = source.parent
    venv.create(home / "env")
    site = next((home / "env").glob("lib/python*/site-packages"))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "env" / "bin" / "python"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", *options, requirement, cwd=home)

    left_out = files(site / "lrplan") ^ files(source)
    assert not left_out, f"pyproject.toml leaves out {sorted(map(str, left_out))}"
    shutil.rmtree(source)
    bare = f"from importlib.util import find_spec; print([name for name in {PACKAGES} if find_spec(name)])"
    assert run(python, "-c", bare, cwd=home) == "[]\n"
    return python.with_name("lrplan")


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, cwd=source)
    lrplan = install(next(tmp_path.glob("*.whl")), source)
    result = json.loads(run(lrplan, "demo", "--steps", 120, "--json", cwd=tmp_path))
    first, same, rho, auto = result["runs"]
    assert [run["steps"] for run in result["runs"]] == [120, 240, 240, 240]
    assert rho["lr"] < same["lr"] == first["lr"]
    assert max(run["val_loss"] for run in (same, rho, auto)) < min(
        first["val_loss"], result["token_entropy"] - 0.5
    )
    assert (tmp_path / result["plot"]).read_bytes().startswith(b"\x89PNG")


def test_a_subfolder_that_the_wheel_leaves_out_is_noticed(source):
    (source / "analysis" / "logs" / "new").mkdir()
    (source / "analysis" / "logs" / "new" / "__init__.py").touch()
    with pytest.raises(AssertionError, match=r"leaves out .*analysis/logs/new"):
        install(source, source)


def test_it_installs_from_a_git_url(source, tmp_path):
    for words in (["init"], ["add", "."], ["commit", "-m", "lrplan"]):
        run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *words, cwd=source)
    lrplan = install(f"git+{source.as_uri()}", source)
    assert "demo" in run(lrplan, "--help", cwd=tmp_path)
