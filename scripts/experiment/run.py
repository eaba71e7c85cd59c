"""Carry out protocol.py through lrplan's own commands. The same command again goes on where it stopped.

python scripts/experiment/run.py predict   # trains the first runs, and writes OUT/predictions.json
python scripts/experiment/run.py extend    # trains the extensions, and writes OUT/results.json
"""

import argparse
import contextlib
import gzip
import io
import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

from protocol import EVAL_SEQUENCES, EVALUATIONS, METHODS, SETTINGS, TOKENIZER, VAL_FRACTIONS, Setting

from lrplan.cli import main

DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")  # from Debian's package dict-gcide
PREDICTED = ("start", "rho", "cooldown_steps", "ramp", "loss", "interval", "regret", "command")


def lrplan(*words: object, **flags: object) -> dict[str, Any]:
    """Give `lrplan` a command in this process, and return its JSON."""
    command = [str(word) for word in words]
    for name, value in flags.items():
        command += [] if value is None else ["--" + name.replace("_", "-"), str(value)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main([*command, "--json"])
    if code or (result := json.loads(printed.getvalue())).get("state", "finished") != "finished":
        raise SystemExit(f"`lrplan {shlex.join(command)}` did not finish.")
    return result


def final_losses(result: dict[str, Any]) -> dict[str, float]:
    return {column: result[column] for column in ("val_loss", "full_val_loss")}


def dictionary_text() -> str:
    return gzip.decompress(DICTIONARY.read_bytes()).decode("cp1252")


def prepare() -> None:
    Path("gcide.txt").write_text(dictionary_text(), encoding="utf-8")
    for data, source in {"code": ["stdlib"], "English": ["gcide.txt", "--text-unit", "paragraph"]}.items():
        lrplan("prepare", *source, tokenizer=TOKENIZER, val_fraction=VAL_FRACTIONS[data], out=data)


def predict(name: str, setting: Setting) -> dict[str, Any]:
    flags = asdict(setting) | {"to_steps": None, "warmup": setting.steps // 20}
    flags |= {"eval_every": setting.steps // EVALUATIONS, "eval_sequences": EVAL_SEQUENCES}
    first = lrplan("train", preset="tiny", checkpoint_every=1000, out=name, **flags)
    advice = lrplan("plan", name, to_steps=setting.to_steps)
    plans = {plan["method"]: {key: plan[key] for key in PREDICTED} for plan in advice["plans"]}
    return {
        "first": final_losses(first),
        "reason": advice["reason"],
        "plans": {method: plans[method] for method in METHODS},
    }


def extend(prediction: dict[str, Any], setting: Setting) -> dict[str, Any]:
    """Each printed command is given as it is, but evaluates only at its end, which changes no update."""
    return {
        method: final_losses(lrplan(*shlex.split(plan["command"])[1:], eval_every=setting.to_steps))
        for method, plan in prediction["plans"].items()
    }


def carry_out(stage: str, settings: dict[str, Setting]) -> None:
    """Works in the current folder, so that the recorded commands hold no absolute path."""
    predictions = Path("predictions.json")
    if stage == "predict":
        if predictions.exists():
            raise SystemExit("The predictions are recorded, and are never replaced. Run `extend` next.")
        file, content = predictions, {name: predict(name, setting) for name, setting in settings.items()}
    else:
        if not predictions.exists():
            raise SystemExit("No predictions are recorded. Run `predict` first.")
        recorded = json.loads(predictions.read_text())
        file, content = Path("results.json"), {n: extend(recorded[n], s) for n, s in settings.items()}
    file.write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=("predict", "extend"))
    parser.add_argument("--out", type=Path, default=Path("out/experiment"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(arguments.out):
        if arguments.stage == "predict":
            prepare()
        carry_out(arguments.stage, SETTINGS)
