"""The commands that began the released fixtures, and what is measured of them.

tests/fixtures/record.py runs them with a release, and tests/test_released_data.py with today's code.
"""

import hashlib
import io
import json
import re
import shutil
import tarfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import training

FIXTURES = Path(__file__).with_name("fixtures")
RECIPE = "--seq-len 8 --batch-size 4 --steps 10 --warmup 2 --cooldown 0.4 --lr 0.02 --log-every 1"
PLAIN = f"--preset tiny --layers 1 --width 4 --heads 1 {RECIPE}"
CHANGES = "--batch-size 3 --seq-len 6 --lr 0.01 --skip-spikes 5 --skip-batches 1"
SWEEP = f"sweep {PLAIN.replace('--cooldown 0.4 --lr 0.02 ', '')} --data store-v1 --out sweep"
GRID, GROWN = "--lrs 0.02 --cooldowns 0.2,0.6", "--lrs 0.01,0.02 --cooldowns 0.2,0.4,0.6"


class StoredRun(NamedTuple):
    release: str  # whose results it must repeat
    stopped_at: int
    extend_to: int
    command: str


RUNS = {
    "run-v1/trunk": StoredRun("d55831b", 6, 14, f"train {PLAIN} --data store-v1 --out trunk"),
    "run-v1/branch": StoredRun("d55831b", 9, 24, "extend trunk --to-steps 20 --ramp 2 --out branch"),
    "run-v2/branch": StoredRun(
        "059d428", 7, 14, f"branch trunk --from-step 4 --mix store-v1=1,store-v2=1 {CHANGES} --out branch"
    ),
    "run-v2-init/run": StoredRun(
        "059d428",
        6,
        14,
        f"train {RECIPE} --init /models/llama --optimizer muon --document-mask --data store-v1 --out run",
    ),
    "run-059d428/plain": StoredRun("059d428", 6, 14, f"train {PLAIN} --data store-v2-grown --out plain"),
    "run-059d428/rho": StoredRun("059d428", 9, 24, "extend plain --to-steps 20 --out rho"),
    "run-059d428/mixture": StoredRun(
        "059d428", 3, 14, f"train {PLAIN} --mlp-size 8 --mix store-v1=0.7,store-v2-grown=0.3 --out mixture"
    ),
    "run-059d428/stages": StoredRun(
        "059d428",
        5,
        14,
        f"branch mixture --from-step 3 --mix store-v2=1,store-v2-grown=2 {CHANGES} --weight-decay 0.3 "
        "--clip 0.5 --keep-last 1 --out stages",
    ),
    "run-059d428/cooldown": StoredRun(
        "059d428", 5, 14, "cooldown mixture --from-step 3 --to-steps 8 --shape 1-sqrt --out cooldown"
    ),
    "run-059d428/muon": StoredRun(
        "059d428",
        4,
        14,
        f"train --preset tiny --layers 2 --width 8 --heads 2 --mlp-size 12 {RECIPE} --optimizer muon "
        "--data store-v1 --out muon",
    ),
}


def write_jsonl(path, texts):
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))


def write_many_files(folder):
    """More files than there are lanes."""
    for file in range(70):
        write_jsonl(folder / f"{file:02d}.jsonl", [f"{file}.{n}" + "é" * (file * n % 7) for n in range(4)])


def write_splits_and_archives(folder):
    """Rules 1 and rules 2 read these differently."""
    for name in ("data", "validation", "eval"):
        write_jsonl(folder / f"{name}.jsonl", [f"{name} {row}" for row in range(40)])
    with zipfile.ZipFile(folder / "more.zip", "w") as archive:
        archive.writestr("more.txt", "".join(f"zip {row}\n" for row in range(40)))
    with tarfile.open(folder / "parts.tar", "w") as tar:
        for name in ("a/b.txt", "a-b.txt", "notes.md"):
            member = tarfile.TarInfo(name)
            member.size = len(content := "".join(f"{name} {row}\n" for row in range(20)).encode())
            tar.addfile(member, io.BytesIO(content))


def write_uneven_files(folder):
    """The shortest file ends between one growth and the next."""
    for name, rows in {"cubes": 20, "primes": 90, "squares": 200}.items():
        write_jsonl(folder / f"{name}.jsonl", [f"{name}: {n} {'字' * (n % 3)}{n**3}" for n in range(rows)])


STORES = {
    "store-v1": ("d55831b", write_many_files),
    "store-v1-rules": ("d55831b", write_splits_and_archives),
    "store-v2": ("059d428", write_splits_and_archives),
    "store-v2-grown": ("059d428", write_uneven_files),
}
PREPARE = "prepare text --tokenizer bytes.json --val-fraction 0.1 --out"


def extension(name):
    """The command that extends a finished fixture. It names the method, whose default may change."""
    return f"extend {Path(name).name} --to-steps {RUNS[name].extend_to} --method rho --out longer"


def write_sources(store, folder):
    (folder / "text").mkdir()
    STORES[store][1](folder / "text")
    shutil.copy(FIXTURES / "store-v1/tokenizer/tokenizer.json", folder / "bytes.json")


def replace_paths(file, old, new):
    """Replace the pattern `old` in a run.json or manifest.json, and renew the documented checksum."""
    record = json.loads(re.sub(f'"{old}/', f'"{new}/', file.read_text()))
    del record["checksum"]
    indent, separators = (2, None) if file.name == "run.json" else (1, (",", ":"))
    checksum = hashlib.sha256(json.dumps(record, sort_keys=True, separators=separators).encode()).hexdigest()
    file.write_text(json.dumps(record | {"checksum": checksum}, indent=indent) + "\n")


def lay_out(name, folder):
    """Copy a run, its relatives and the stores into `folder`, as if they had been made there."""
    shutil.copytree((FIXTURES / name).parent, folder, dirs_exist_ok=True)
    for store in STORES:
        shutil.copytree(FIXTURES / store, folder / store)
    for file in folder.glob("*/run.json"):
        replace_paths(file, "/(out|data|runs)", folder)
    return folder / Path(name).name


def log_columns(run):
    """What the log says of the schedule, the data and the loss. A row that lacks a key gives None."""
    rows = training.rows(run)
    wanted = {"step", "lr", "tokens", "train_loss", "grad_norm", "val_loss", "full_val_loss"}
    keys = sorted({key for row in rows for key in row if key.partition("/")[0] in wanted})
    return {key: [row.get(key) for row in rows] for key in keys}


def token_files(store):
    files = sorted([*store.glob("*.bin"), *store.glob("*.crc")])
    return {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def exported(folder):
    """An export as transformers loads it: a digest of its weights, and how it reads and scores one text."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model, digest = AutoModelForCausalLM.from_pretrained(folder), hashlib.sha256()
    for name, weight in sorted(model.state_dict().items()):
        digest.update(name.encode() + weight.numpy().tobytes())
    ids = AutoTokenizer.from_pretrained(folder)("16.2é 7")["input_ids"]
    with torch.no_grad():
        logits = model(torch.tensor([ids])).logits[0, -1, ids]
    return {"weights": digest.hexdigest(), "ids": ids, "logits": logits.tolist()}
