"""Install every dependency at its floor in pyproject.toml, and run the main job on that.

    python scripts/try_floors.py [--venv FOLDER]

Use the oldest Python that lrplan supports, since old releases have no wheels for a new one. Only pip uses
the network. It exits with 1 at the first step that fails.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TORCHRUN = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
TRAIN = (
    "train --data store --out run --preset tiny --steps 60 --warmup 4 --batch-size 8 --seq-len 32 "
    "--eval-sequences 8 --log-every 1 --eval-every 4"
)
WRITE_SOURCES = """
import json, pathlib, pydoc_data.topics
import pyarrow, pyarrow.parquet
from lrplan.data.sources.files import zstd
texts = [text for topic in pydoc_data.topics.topics.values() for text in topic.split("\\n\\n")]
pyarrow.parquet.write_table(pyarrow.table({"text": texts[::2]}), "a.parquet")
pathlib.Path("b.jsonl.zst").write_bytes(zstd.compress("\\n".join(map(json.dumps, texts[1::2])).encode()))
"""
BUILD_WORKSPACE = """
from lrplan.train.tracking.workspace import _workspace
_workspace("team", "floors", "lrplan")._to_model()
"""
USE_OUTPUTS = """
import transformers
ids = transformers.AutoTokenizer.from_pretrained("model")("Once", return_tensors="pt")
transformers.AutoModelForCausalLM.from_pretrained("model").generate(**ids, max_new_tokens=2)
"""
READ_EVENTS = """
from torch.utils.tensorboard import SummaryWriter
from lrplan.analysis import read_curve
with SummaryWriter("events") as writer:
    for step in range(1, 41):
        writer.add_scalar("train/loss", 3 + 1 / step, step)
        writer.add_scalar("train/lr", 1e-3, step)
read_curve("events")
"""


def floors() -> list[str]:
    """Each requirement `name>=version` as `name==version`, with torch first."""
    pins = []
    for requirement in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        if ">=" not in requirement.partition(";")[0]:
            sys.exit(f"{requirement} has no floor in pyproject.toml.")
        pins.append(requirement.replace(">=", "==", 1))
    return sorted(pins, key=lambda pin: not pin.startswith("torch=="))


def try_floors(environment: Path, work: Path) -> None:
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "HF_HUB_OFFLINE": "1"}

    def python(step: str, *words: str) -> str:
        print(step, flush=True)
        command = [environment / "bin/python", *words]
        done = subprocess.run(command, cwd=work, env=env, capture_output=True, text=True)
        if done.returncode or re.search("wandb (failed|did not|has stopped)", done.stderr):
            sys.exit(f"{done.stdout}{done.stderr}\nFailed: {step}")
        return done.stdout

    def lrplan(command: str, launcher: str = "") -> None:
        python(f"lrplan {command}", *f"{launcher} -m lrplan.cli {command}".split())

    def require(what: str, holds: bool) -> None:
        if not holds:
            sys.exit(f"Failed: {what}")

    def step_of(run: str) -> int:
        return json.loads((work / run / "status.json").read_text())["step"]

    if not environment.exists():
        venv.create(environment, with_pip=True)
    torch, *others = floors()
    install = ("-m", "pip", "install", "--quiet", "--no-compile")
    python(f"pip install {torch}", *install, torch)
    python(f"pip install {' '.join(others)}", *install, torch, *others, "--editable", str(ROOT))

    python("write Parquet and zstd", "-c", WRITE_SOURCES)
    lrplan("prepare a.parquet b.jsonl.zst --tokenizer bpe:512 --out store")
    lrplan(f"{TRAIN} --stop-at 20", TORCHRUN)
    require("the run stops at step 20", step_of("run") == 20)
    # This also compiles wandb's bytecode, for which a short run would not wait.
    python("build the dashboard's workspace", "-c", BUILD_WORKSPACE)
    lrplan(f"{TRAIN} --wandb floors")
    require("the run resumes and ends", step_of("run") == 60)
    pieces = work.glob("run/wandb/offline-run-*/*.wandb")
    require("wandb records the losses", any(b"val_loss" in piece.read_bytes() for piece in pieces))
    lrplan("plan run --to-steps 90")
    lrplan("extend run --to-steps 90 --out longer")
    require("the extension ends", step_of("longer") == 90)
    lrplan("forecast run --to-steps 90 --plot forecast.png")
    lrplan("report run longer --out report.html")
    lrplan("export longer --out model")
    python("load the export in transformers, and read TensorBoard's events", "-c", USE_OUTPUTS + READ_EVENTS)
    print("The main job runs with every dependency at its floor.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--venv", type=Path, help="keep the environment here, to use it again")
    kept = parser.parse_args().venv
    with tempfile.TemporaryDirectory() as work:
        try_floors(kept.resolve() if kept else Path(work, "venv"), Path(work))


if __name__ == "__main__":
    main()
