"""Runs the manual's commands and snippets, on a run of 50 steps that stands in for one of 50,000."""

import re
import shlex
import shutil
import statistics
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
import torch
from training import rows, train_words, write_corpus, write_llama

from lrplan.cli import main
from lrplan.cli.app import COMMANDS, build_app
from lrplan.data import prepare
from lrplan.scheduler import ScheduleLR, wsd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BESIDE_THE_CODE = [ROOT / "data" / "README.md", *sorted(ROOT.glob("scripts/**/*.md"))]
MOST_WORDS = 18_000
REFERENCE = (ROOT / "docs" / "commands.md").read_text()
MIXTURES = ROOT / "docs" / "mixtures.md"  # its commands need stores of their own
DECISIONS = ROOT / "docs" / "decisions.md"  # and these need their runs to be trained
FRAGMENTS = (
    "accelerator.",
    "TrainingArguments(",
    "lightning.Trainer(",
)  # of scripts/examples, which have tests of their own


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [text for language, text in found if language in languages]


def commands(page):
    for line in "".join(blocks(page, "sh", "bash")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        for at, word in enumerate(words[:-1]):
            if word.endswith(("lrplan", "lrplan.cli", "lrplan.sbatch")) and words[at + 1] in COMMANDS:
                yield words[at + 1 :]


@pytest.fixture(scope="module")
def made(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("manual")
    # On fewer validation sequences the loss turns up by chance, and the run gets no advice.
    recipe = {"steps": 50, "cooldown": 0.2, "eval_every": 2, "eval_sequences": 48}
    assert main(train_words(store, out / "run", keep_every=10, **recipe)) == 0
    sweep = train_words(store, out / "sweep", lr=None, lrs="3e-3,1e-2,3e-2,1e-1", **recipe)
    assert main(["sweep", *sweep[1:]]) == 0
    write_llama(out / "llama", store, max_position_embeddings=64)
    shutil.copytree(store, out / "store")
    for name, module in {"code": shlex, "math": statistics, "papers": subprocess}.items():
        prepare([write_corpus(out, module)], out / name, tokenizer=store, val_fraction=0.1)
    mix = {"data": None, "mix": f"{out / 'store'}=1,{out / 'code'}=1", "mixtures": 5, "layers": 1}
    assert main(["sweep", *train_words(store, out / "mixtures", **mix, steps=20, log_every=20)[1:]]) == 0
    (out / "replay").symlink_to("mixtures")
    shutil.copy(out / "run" / "metrics.jsonl", out / "history.csv")
    (out / "norms.txt").write_text("0.5\n" * 50_000)
    return out


def in_miniature(words, store):
    """The same command on what is here. None for one that needs the network, and for the slow doctor."""
    command = words[0]
    if command in ("dashboard", "doctor") or (command == "prepare" and words[1] != "stdlib"):
        return None
    small, of_a_run = [command], command not in ("prepare", "fit-mix") and not words[1].startswith("--")
    for before, word in pairwise(words):
        if before == "--data":
            word = str(store)
        elif before == "--out" and Path(word).exists():
            word = str(Path(word).with_stem(f"{Path(word).stem}-again"))
        elif before == "--init":
            word = "out/llama"
        elif before == "--seq-len":
            small.pop()
            continue
        elif before == "--run":
            word = "run"
        elif before == "--config":
            word = str(ROOT / word)
        elif of_a_run and before in ("--to-steps", "--from-step"):
            word = str(int(word) // 1000)
        elif of_a_run and not any(earlier.startswith("--") for earlier in [*small, word]):
            word = "out/sweep" if "sweep" in word else "out/run"
            word = "out/history.csv" if "--grad-norms" in words else word
        elif before == "--grad-norms":
            word = "out/history.csv" if of_a_run else "out/norms.txt"
        small.append(word)
    if command in ("train", "sweep"):
        small = [word for word in small if word != "--dry-run"]
        return [*small, "--dry-run", "--allow-repeat", "--seq-len", "16"]
    return [*small, "--max-tokens", "1000"] if command == "prepare" else small


def test_each_stores_loss_follows_its_share_in_the_example_of_mixtures(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (writes_prose,) = re.findall(r"^python (-c .*)", MIXTURES.read_text(), re.M)
    subprocess.run(f"{shlex.quote(sys.executable)} {writes_prose}", shell=True, check=True)
    smaller = {"bpe:1024": "bpe:300", "2M": "100000", "150": "30", "200": "40", "300": "80", "32": "4"}
    model = ["--layers", 1, "--width", 24, "--seq-len", 32, "--lr", 1e-2]
    for words in commands(MIXTURES):
        more = {"train": model, "branch": ["--stop-at", 42], "prepare": ["--max-tokens", 100_000]}
        small = [smaller.get(word, word) for word in words]
        result = cli(*small, *([] if "--max-tokens" in words else more.get(words[0], [])))
        assert result.code == 0, (small, result.err)
    same, more_code = (rows(Path("out", name))[-1] for name in ("same", "more-code"))
    assert more_code["full_val_loss/code"] < same["full_val_loss/code"] - 0.01
    assert more_code["full_val_loss/prose"] > same["full_val_loss/prose"] + 0.01


def test_the_worked_decisions_run(cli, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dictionary": "store", "python": "code", "c": "math", "perl": "papers"}
    for name, stand_in in names.items():
        shutil.copytree(made / stand_in, f"out/{name}")
    prepare([write_corpus(tmp_path, re)], "out/manual", tokenizer=made / "store", val_fraction=0.2)
    smaller = {"64": "16", "192": "16", "600": "15", "0,1,2": "0"}
    for words in commands(DECISIONS):
        more = ["--dry-run", "--allow-repeat"] if "--refine" in words else []
        result = cli(*(smaller.get(word, word) for word in words), *more)
        assert result.code == 0, (words, result.err)
    assert "val_loss/python" in result.out and result.out.count("\nmix ") == 4


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p not in (MIXTURES, DECISIONS) and (any(commands(p)) or blocks(p, "python"))],
    ids=lambda p: p.stem,
)
def test_a_pages_commands_and_snippets_run(page, cli, store, made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)  # a missing folder is no Hub name
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(10**13, 0, 10**13))
    for words in commands(page):
        build_app(words[0]).parse_args(words, exit_on_error=False)
        if small := in_miniature(words, store):
            result = cli(*small)
            assert result.code == 0, (small, result.err)

    optimizer = torch.optim.AdamW([torch.zeros(1, requires_grad=True)])
    saved = {"scheduler": ScheduleLR(optimizer, wsd(10)).state_dict(), "optimizer": optimizer.state_dict()}
    names = {"optimizer": optimizer, "checkpoint": saved}
    for snippet in blocks(page, "python"):
        if not any(fragment in snippet for fragment in FRAGMENTS):
            exec(snippet.replace('data="out/store"', f"data={str(store)!r}"), names)


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= MOST_WORDS


@pytest.mark.parametrize("page", PAGES + BESIDE_THE_CODE, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_named_scripts_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
    for script in re.findall(r"(?<![\w/])scripts/[\w./-]*\w", text):
        assert (ROOT / script).exists(), script


def table_rows(text, first_heading):
    table = re.search(rf"^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)", text, re.M)[1]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in table.splitlines()]


def documented_flags(reference):
    """For each command, the flags of its own row and of the groups that this row names."""
    groups = {name: flags for name, flags, _ in table_rows(reference, "Group")}
    found = {}
    for usage, _, flags, names in table_rows(reference, "Command"):
        cells = [usage, flags, *(groups[name] for name in re.findall(r"\w+", names))]
        found[re.match(r"`([\w-]+)", usage)[1]] = {"--json", *re.findall(r"--[\w-]+", " ".join(cells))}
    return found


def flag_mismatches(reference, command):
    """The flags that the reference leaves out for this command, and those that it invents."""
    arguments = build_app(command)[command].assemble_argument_collection()
    real = {argument.name for argument in arguments if argument.name.startswith("--")}
    documented = documented_flags(reference)[command]
    return real - documented, documented - real


def test_the_reference_has_a_row_for_each_command_and_no_other():
    assert set(documented_flags(REFERENCE)) == set(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_row_names_exactly_its_flags(command):
    assert flag_mismatches(REFERENCE, command) == (set(), set())


@pytest.mark.parametrize(
    ("command", "old", "new", "missing", "invented"),
    [
        ("demo", " --steps", "", {"--steps"}, set()),  # which other commands still have
        ("demo", "--steps", "--steps --lr", set(), {"--lr"}),
        (
            "fit-lr",
            ", columns",
            "",
            {"--loss-column", "--lr-column", "--step-column", "--stage", "--accumulation"},
            set(),
        ),
    ],
)
def test_the_check_of_flags_notices_a_wrong_row(command, old, new, missing, invented):
    row = next(line for line in REFERENCE.splitlines() if line.startswith(f"| `{command}"))
    wrong = REFERENCE.replace(row, row.replace(old, new))
    assert flag_mismatches(wrong, command) == (missing, invented)
