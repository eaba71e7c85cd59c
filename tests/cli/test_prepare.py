import json
import signal
import subprocess
import sys

import pytest

from lrplan.data import TokenStore


@pytest.fixture
def text(tmp_path):
    rows = [json.dumps({"body": f"Document {i} counts to {i * i} and back. " * 5}) for i in range(300)]
    path = tmp_path / "[bold]text.jsonl"
    path.write_text("\n".join([*rows, '{"body": null}', "{broken"]))
    return [path, "--text-column", "body", "--tokenizer", "bpe:300"]


def test_the_summary_counts_what_was_stored_and_skipped(cli, text, tmp_path):
    result = cli("prepare", *text, "--out", tmp_path / "[red]store", "--skip-broken")
    store = TokenStore.open(tmp_path / "[red]store")
    assert result.code == 0
    for fact in (
        "[red]store",
        f"{store.train_tokens:,} tokens",
        "1 empty document(s), 1 broken row(s)",
        "read to the end",
    ):
        assert fact in result.out


def test_json_is_one_object_and_notes_go_to_standard_error(cli, text, tmp_path):
    result = cli("prepare", *text, "--out", tmp_path / "store", "--skip-broken", "--json")
    assert result.json["train_documents"] + result.json["val_documents"] == 300
    assert result.json["fingerprint"] == TokenStore.open(tmp_path / "store").fingerprint
    assert "Training a tokenizer" in result.err


@pytest.mark.parametrize("count", ["2500", "2,500", "2_500", "2.5e3", "2.5k", "0.0025M"])
def test_max_tokens_is_read_as_people_write_it(cli, text, tmp_path, count):
    result = cli("prepare", *text, "--out", tmp_path / "s", "--skip-broken", "--max-tokens", count, "--json")
    assert 2500 <= result.json["train_tokens"] < 2700


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--max-tokens", "lots"], "5M or 20.5B"),
        (["--max-tokens", "1.5"], "an integer"),
        (["--max-tokens", "0"], "at least 1"),
        (["--val-fraction", "5"], "from 0 to below 1"),
        ([], "[bold]text.jsonl, line 302, is broken"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(cli, text, tmp_path, flags, message):
    result = cli("prepare", *text, "--out", tmp_path / "store", *flags)
    assert (result.code, result.out) == (2, "")
    assert message in result.err
    assert not (tmp_path / "store").exists()


def test_a_prepare_killed_by_sigkill_frees_the_folder_and_resumes(cli, text, tmp_path):
    words = ["prepare", *map(str, text), "--skip-broken", "--out"]
    dies_in_its_fifth_save = """
import os, sys
from lrplan.cli import main
from lrplan.data.preparation import writer
from lrplan.data.store import manifest
writer.SAVE_EVERY_S, save, saves = 0, manifest.Manifest.save, iter(range(4))
manifest.Manifest.save = lambda *a: os.kill(os.getpid(), 9) if next(saves, None) is None else save(*a)
main(sys.argv[1:])
"""
    killed = subprocess.run([sys.executable, "-c", dies_in_its_fifth_save, *words, tmp_path / "store"])
    assert killed.returncode == -signal.SIGKILL
    assert "Resuming from" in cli(*words, tmp_path / "store").err
    cli(*words, tmp_path / "clean")
    for name in ("manifest.json", "train-00000.bin", "val-00000.bin", "train.crc"):
        assert (tmp_path / "store" / name).read_bytes() == (tmp_path / "clean" / name).read_bytes()
