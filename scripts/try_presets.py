"""Take a few real optimiser steps with the 124m and 210m presets, on text in GPT-2's tokens.

python scripts/try_presets.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from lrplan.data import prepare
from lrplan.records import Run

FLAGS = (
    "--steps 4 --warmup 0 --cooldown 0 --lr 3e-4 --batch-size 2 --eval-sequences 2 --log-every 1 --stop-at 3"
)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        store = prepare(["stdlib"], Path(folder, "store"), tokenizer="gpt2", max_tokens=500_000)
        for preset in ("124m", "210m"):
            out = Path(folder, preset)
            words = [
                "train",
                "--preset",
                preset,
                "--data",
                str(store.path),
                "--out",
                str(out),
                *FLAGS.split(),
            ]
            subprocess.run([sys.executable, "-m", "lrplan.cli", *words], check=True)
            losses = [row["train_loss"] for row in Run.open(out).metrics()]
            print(preset, "losses:", *(f"{loss:.3f}" for loss in losses))
            if not losses[-1] < losses[0]:
                sys.exit(f"The loss of {preset} did not fall.")


if __name__ == "__main__":
    main()
