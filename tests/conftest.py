import gc
import json
import os
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
import shortcuts
import training
import warm
from hypothesis import HealthCheck, settings

# One thread keeps results identical between this process and those that tests start.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
shortcuts.take()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The other tests compare bit for bit, so they stay on the CPU even beside a GPU."""
    if config.option.markexpr != "cuda":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
        os.environ["TRITON_INTERPRET"] = "1"
    warm.ENVIRONMENT.update(os.environ)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries' million objects live to the end, so the garbage collector need never look at them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """A worker takes a whole file, so that its fixtures are built once. The long files must not come last."""
    places = {"train": 0, "cli": 1, "tests": 2}
    items.sort(key=lambda item: places.get(item.path.parent.name, 3))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and item.config.option.markexpr != "cuda":
        pytest.skip("needs a GPU: make test-gpu")


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run `lrplan WORDS...` in this process."""
    from lrplan.cli import main

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return Result(code, *capsys.readouterr())

    return run


def unavailable(reason):
    """Skip the test. In CI it fails instead, since a skip there would hide a broken setup."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def chromium():
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    if not found:
        unavailable("there is no chromium on PATH to open the report in")
    return found


@pytest.fixture(scope="session")
def gpt2():
    """The name of GPT-2's tokenizer, which is fetched once."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("openai-community/gpt2", "tokenizer.json")
    except OSError as error:
        unavailable(f"GPT-2's tokenizer cannot be fetched: {error}")
    return "gpt2"


@pytest.fixture(scope="session")
def public_logs():
    folder = os.environ.get("LRPLAN_PUBLIC_LOGS")
    if not folder or not Path(folder).is_dir():
        unavailable("LRPLAN_PUBLIC_LOGS does not name a folder of public training logs")
    return Path(folder)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A small token store of real text."""
    from lrplan.data import prepare

    folder = tmp_path_factory.mktemp("store")
    return prepare(
        [str(training.write_corpus(folder))], folder / "store", tokenizer="bpe:350", val_fraction=0.02
    ).path


@pytest.fixture
def train(cli, store):
    """Run `lrplan train` on a very small model, with `training.RECIPE` overridden by keywords."""
    return lambda out, *words, **flags: cli(*training.train_words(store, out, **flags), *words)


@pytest.fixture(scope="session")
def trained(store, tmp_path_factory):
    """As `train`, for a run that a test only starts from. It is trained once, and `out` gets a copy."""
    from lrplan.cli import main

    @cache
    def original(name, **flags):
        run = tmp_path_factory.mktemp("trained") / name
        assert main(training.train_words(store, run, **flags)) == 0
        return run

    def copy(out, **flags):
        original_run = original(Path(out).name, **flags)
        return shutil.copytree(original_run, Path(out), copy_function=shutil.copy, dirs_exist_ok=True)

    return copy


@pytest.fixture
def updates(monkeypatch):
    """The learning rate of every update that is really made."""
    from lrplan.train.engine.learner import Learner

    made, update = [], Learner.update
    monkeypatch.setattr(Learner, "update", lambda self, batch, lr: made.append(lr) or update(self, batch, lr))
    return made
