"""The import rules of docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from training import train_words

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "scheduler": set(),
    "records": {"scheduler"},
    "models": set(),
    "data": set(),
    "train": {"scheduler", "records", "models", "data"},
    "analysis": {"scheduler", "records"},
    "cli": {"scheduler", "records", "models", "data", "train", "analysis"},
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_the_siblings_that_it_may(package):
    files = list((ROOT / package).glob("*.py"))
    siblings = {name[1] for file in files for name in imports(file) if name[0] == "lrplan"}
    assert package in siblings
    assert siblings <= MAY_IMPORT[package] | {package}


def test_torch_stays_out_of_the_packages_that_plan():
    files = [
        file for package in ("scheduler", "records", "analysis") for file in (ROOT / package).glob("*.py")
    ]
    assert [file.name for file in files if any(name[0] == "torch" for name in imports(file))] == [
        "torch_lr.py"
    ]


def test_commands_with_nothing_to_train_answer_without_torch(train, store, tmp_path):
    train(tmp_path, steps=40, eval_every=2)
    commands = [
        ["--help"],
        ["plan", str(tmp_path), "--to-steps", "80"],
        ["plan", "--steps", "4000", "--to-steps", "8000"],
        ["transfer", "--steps", "4000", "--lr", "1e-3", "--to-schedule", "linear"],
        train_words(store, tmp_path, steps=40),
        train_words(store, tmp_path / "new", dry_run=True),
    ]
    program = (
        "import sys; from lrplan.cli import main\n"
        f"assert [main(words) for words in {commands}] == [0] * {len(commands)}\n"
        "assert not {'torch', 'transformers', 'datasets', 'wandb'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
