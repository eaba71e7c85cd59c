"""Our test of `lrplan scale`, through lrplan's own commands. The same command again goes on where it stopped.

python scripts/experiment/scale.py sweep     # three small widths, with --refine
python scripts/experiment/scale.py predict   # writes OUT/scale-prediction.json. Commit it before training
python scripts/experiment/scale.py train     # the advice and a grid around it: OUT/scale-results.json

These settings were committed before the large model was trained. The grid has half and twice the advised
learning rate and batch size, and `--refine` adds to it. The score is the advice's loss minus the lowest.
"""

import argparse
import contextlib
import json
import shlex
from pathlib import Path

from run import dictionary_text, lrplan

RECIPE = {"preset": "tiny", "layers": 1, "seq_len": 32, "precision": "fp32", "cooldown": 0.2}
QUIET = {"log_every": 25, "eval_every": 100_000, "eval_sequences": 32, "checkpoint_every": 100_000}
GRID = {"widths": "16,32,48", "batch_sizes": "2,6,18", "horizons": "150,300", "lrs": "3e-3,6e-3,1.2e-2"}
TARGET = {"to_width": 128, "to_tokens": 115_200}
PREDICTION, RESULTS = Path("scale-prediction.json"), Path("scale-results.json")


def sweep() -> None:
    if not Path("English").exists():
        text = dictionary_text()
        Path("gcide.txt").write_text(text, encoding="utf-8")
        source = {"text_unit": "paragraph", "tokenizer": "bpe:512", "val_fraction": 0.002, "max_tokens": "8M"}
        lrplan("prepare", "gcide.txt", out="English", **source)
    flags = RECIPE | QUIET | GRID | {"batch_size": 6, "warmup": 12}
    lrplan("sweep", "--refine", data="English", out="small", **flags)


def predict() -> None:
    if PREDICTION.exists():
        raise SystemExit("The prediction is recorded, and is never replaced. Run `train` next.")
    advice = json.dumps(lrplan("scale", "small", **TARGET), indent=1)
    PREDICTION.write_text(advice.replace(f"{Path.cwd()}/", "") + "\n")


def train() -> None:
    """The printed command becomes the centre of a sweep."""
    words = shlex.split(json.loads(PREDICTION.read_text())["command"])[2:]
    flags = {name[2:].replace("-", "_"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    lr, batch = float(flags.pop("lr")), int(flags["batch_size"])
    flags |= QUIET | {"lrs": f"{lr / 2},{lr},{lr * 2}", "out": "large", "precision": "fp32"}
    for count in (1, 2, 3):  # the smallest batch takes the most steps, so it comes last
        batches = ",".join(map(str, (batch, batch * 2, batch // 2)[:count]))
        runs = lrplan("sweep", "--refine", batch_sizes=batches, **flags)["runs"]
        rows = [{key: run[key] for key in ("lr", "batch_size", "steps", "loss")} for run in runs]
        RESULTS.write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    stages = {"sweep": sweep, "predict": predict, "train": train}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=stages)
    parser.add_argument("--out", type=Path, default=Path("out/scale-experiment"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(arguments.out):
        stages[arguments.stage]()
