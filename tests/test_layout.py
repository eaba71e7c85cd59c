"""The import rules of docs/architecture.md."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from training import train_words

ROOT = Path(__file__).parents[1]
ANALYSIS = [
    f"analysis.{part}" for part in ("notes", "wording", "logs", "forecast", "planning", "sweeps", "mixtures")
]
BELOW_ANALYSIS = ["scheduler", "records", "models.config"]
# A file follows the rule of its longest prefix, and may always import from its own folder.
MAY_IMPORT = {
    "scheduler": [],
    "records": ["scheduler", "models.config"],
    "models": [],
    "data": ["records"],
    "analysis": BELOW_ANALYSIS,
    **{part: [*BELOW_ANALYSIS, *ANALYSIS[:index]] for index, part in enumerate(ANALYSIS)},
    "train": ["scheduler", "records", "models", "data", "analysis"],
    "cli": ["scheduler", "records", "models", "data", "analysis", "train"],
}
# Each of these folders imports only those before it, and the rest of its package comes after them.
FOLDERS = {
    "data": ["errors", "permutation", "store", "sources", "sampling", "preparation"],
    "train": ["settings", "machine", "jobs", "tracking", "engine"],
}
for package, folders in FOLDERS.items():
    parts = [f"{package}.{folder}" for folder in folders]
    MAY_IMPORT |= {part: [*MAY_IMPORT[package], *parts[:index]] for index, part in enumerate(parts)}
WITHOUT_TORCH = ["scheduler", "records", "analysis"]
ADAPTERS = ["scheduler.torch_lr", "scheduler.integrations.transformers", "scheduler.integrations.lightning"]
ADAPTERS += ["scheduler.integrations.lightning_data"]


def modules(root):
    """Each module's name, with the dotted names that it imports."""
    found = {}
    for file in (file for package in MAY_IMPORT for file in (root / package).rglob("*.py")):
        names = found[".".join(file.relative_to(root).with_suffix("").parts)] = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names.update(f"{node.module}.{alias.name}" for alias in node.names)
    return found


def within(name, *prefixes):
    return any(f"{name}.".startswith(f"{prefix}.") for prefix in prefixes)


def violations(root):
    found = []
    for module, names in modules(root).items():
        own = max((prefix for prefix in MAY_IMPORT if within(module, prefix)), key=len)
        allowed = [f"lrplan.{prefix}" for prefix in (own, *MAY_IMPORT[own])]
        banned = [name for name in names if within(name, "lrplan") and not within(name, *allowed)]
        if within(module, *WITHOUT_TORCH) and module not in ADAPTERS:
            banned += [name for name in names if within(name, "torch")]
        found += [f"{module} imports {name}" for name in banned]
    return found


def import_order(root):
    """Raises CycleError where modules import each other, late imports included."""
    found = {f"lrplan.{module}": names for module, names in modules(root).items()}
    graph = {
        module: found.keys()
        & {name.rsplit(".", up)[0] for name in names for up in range(name.count(".") + 1)}
        for module, names in found.items()
    }
    return list(graphlib.TopologicalSorter(graph).static_order())


def write(file, text):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


def test_every_module_imports_only_what_it_may():
    assert "analysis.logs.formats.printed.reader" in modules(ROOT)
    assert violations(ROOT) == []


def test_no_two_classes_share_a_name():
    files = {file for package in MAY_IMPORT for file in (ROOT / package).rglob("*.py")}
    nodes = (node for file in files for node in ast.parse(file.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert names["Run"] == 1
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_no_modules_import_each_other():
    order = import_order(ROOT)
    assert order.index("lrplan.scheduler.storage") < order.index("lrplan.scheduler.schedule")


@pytest.mark.parametrize(
    ("file", "line"),
    [
        ("analysis/logs/formats/new.py", "import torch"),
        ("analysis/logs/formats/new.py", "from lrplan.analysis.forecast import fit"),
        ("analysis/planning/new.py", "from lrplan.data import TokenStore"),
        ("analysis/planning/new.py", "from lrplan.models import Llama"),
        ("train/sweep/new.py", "def late():\n    import lrplan.cli"),
        ("train/settings/new.py", "if TYPE_CHECKING:\n    from lrplan.train.jobs.job import Job"),
        ("train/engine/new.py", "from lrplan.train.loop import Loop"),
        ("data/store/new.py", "from lrplan.data.sampling import order"),
        ("data/new.py", "from lrplan import scheduler"),
    ],
)
def test_a_forbidden_import_is_found_in_any_folder(tmp_path, file, line):
    write(tmp_path / file, line)
    assert len(violations(tmp_path)) == 1


def test_a_cycle_is_found_behind_a_late_import(tmp_path):
    write(tmp_path / "train/sweep/a.py", "from lrplan.train.sweep import b")
    write(tmp_path / "train/sweep/b.py", "def late():\n    from lrplan.train.sweep.a import x")
    with pytest.raises(graphlib.CycleError):
        import_order(tmp_path)


def test_commands_with_nothing_to_train_answer_without_torch(train, store, tmp_path):
    train(tmp_path, steps=40, eval_every=2)
    commands = [
        ["--help"],
        ["status", str(tmp_path)],
        ["plan", str(tmp_path), "--to-steps", "80"],
        ["plan", "--steps", "4000", "--to-steps", "8000"],
        ["transfer", "--steps", "4000", "--lr", "1e-3", "--to-schedule", "linear"],
        train_words(store, tmp_path, steps=40),
        train_words(store, tmp_path / "new", dry_run=True),
    ]
    program = (
        "import sys; from lrplan.cli import main\n"
        f"assert [main(words) for words in {commands}] == [0] * {len(commands)}\n"
        "assert not {'torch', 'transformers', 'lightning', 'datasets', 'wandb'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_no_folder_but_the_commands_has_over_twenty_modules():
    packages = {name.partition(".")[0] for name in MAY_IMPORT}
    folders = [file.parent for package in packages for file in (ROOT / package).rglob("*.py")]
    assert {folder for folder in folders if folders.count(folder) > 20} == {ROOT / "cli" / "commands"}
