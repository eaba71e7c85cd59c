"""No store of a run trains on what another validates on, and a store is known by its tokens."""

import shutil

import numpy as np
import pytest
from training import status, train_words

from lrplan.analysis.logs.setup import change_from, changes_of
from lrplan.data import TokenStore
from lrplan.data.sampling import overlap
from lrplan.records import Run


@pytest.fixture(autouse=True)
def in_the_shop(shop, monkeypatch):
    monkeypatch.chdir(shop.folder)
    monkeypatch.setattr("lrplan.data.preparation.prepare.SHARD_TOKENS", 2**20)
    monkeypatch.setattr(overlap, "CHUNK_TOKENS", 1000)


def part_and_whole(shop, sizes, fractions):
    return [
        shop.prepare(shop.jsonl(f"{name}.jsonl", shop.texts(size)[::-1]), name, val_fraction=fraction)
        for name, size, fraction in zip(("part", "whole"), sizes, fractions, strict=True)
    ]


def leaked(shop, validated, trained):
    return set(shop.documents(validated, "val")) & set(shop.documents(trained))


@pytest.mark.parametrize("sizes", [(3000, 12_000), (300, 6000)])
def test_stores_with_default_settings_hold_out_the_same_documents(shop, cli, sizes):
    part, whole = part_and_whole(shop, sizes, (None, None))
    assert part.val_tokens and not leaked(shop, part, whole) and not leaked(shop, whole, part)
    assert cli(*train_words(None, "run", mix="part=1,whole=1", dry_run=True)).code == 0


def test_a_mixture_that_would_leak_is_refused_and_the_fix_works(shop, cli):
    shop.jsonl("part.jsonl", shop.texts(600)[100:400])
    part = shop.prepare("part.jsonl", "part", val_fraction=0.2)
    whole = shop.prepare(shop.jsonl("whole.jsonl", shop.texts(600)), "whole", val_fraction=0.05)
    words = train_words(None, "run", mix="part=1,whole=1")
    done = cli(*words)
    assert done.code == 2 and f" {len(leaked(shop, part, whole))} of the " in done.err
    assert "--val-fraction 0.2" in done.err and not (shop.folder / "run").exists()
    shop.prepare("whole.jsonl", "again", val_fraction=0.2)
    assert cli(*train_words(None, "other", mix="part=1,again=1", dry_run=True)).code == 0

    # A run that has begun, as one of an earlier release may have, resumes and extends.
    assert cli(*words, "--allow-overlap", "--stop-at", 2).code == 0
    assert cli(*words).code == 0
    assert cli("extend", "run", "--to-steps", 20, "--out", "longer", "--dry-run").code == 0


@pytest.mark.parametrize(("first", "second"), [("part", "whole"), ("whole", "part")])
def test_a_branch_that_would_leak_is_refused_in_either_direction(shop, cli, first, second):
    shop.prepare(shop.jsonl("part.jsonl", shop.texts(600)[100:400]), "part", val_fraction=0.2)
    shop.prepare(shop.jsonl("whole.jsonl", shop.texts(600)), "whole", val_fraction=0.05)
    shop.prepare(shop.corpus(), "unrelated", val_fraction=0.03)
    assert cli(*train_words(first, "run")).code == 0
    words = ["extend", "run", "--to-steps", 20, "--out", "longer", "--dry-run", "--data"]
    assert "are training data in" in cli(*words, second).err
    assert cli(*words, "unrelated").code == 0


def test_token_files_are_compared_with_text_even_at_one_fraction(shop, cli):
    texts = shop.texts(400)
    np.save("ids.npy", np.array([token for text in texts for token in (*text.encode(), 256)], np.uint16))
    shop.prepare("ids.npy", "ids")
    shop.prepare(shop.jsonl("a.jsonl", texts[100:]), "text")
    assert "are training data in" in cli(*train_words(None, "run", mix="ids=1,text=1")).err


def test_a_copy_under_another_name_is_no_new_data(shop, cli):
    shutil.copytree(shop.prepare(shop.corpus()).path, "renamed")
    assert cli(*train_words("store", "run")).code == 0
    done = cli("branch", "run", "--from-step", 6, "--data", "renamed", "--out", "b")
    assert done.code == 0 and "is new to this run" not in done.err
    assert not changes_of(Run.open("b")) and not change_from(Run.open("run"), Run.open("b"), 6)


@pytest.mark.parametrize("flags", [[], ["--data", "new/stores/a"]])
def test_a_branch_that_dropped_a_store_resumes_after_its_project_has_moved(shop, cli, flags):
    for name in "ab":
        shop.prepare(shop.corpus(name), f"old/stores/{name}")
    assert cli(*train_words(None, "old/runs/trunk", mix="old/stores/a=1,old/stores/b=1")).code == 0
    words = ["--from-step", 6, "--data", "old/stores/a", "--stop-at", 8]
    assert cli("branch", "old/runs/trunk", "--out", "old/runs/b", *words).code == 0
    shutil.move("old", "new")
    assert cli("branch", "new/runs/trunk", "--from-step", 6, "--out", "new/runs/b", *flags).code == 0
    assert status(shop.folder / "new/runs/b") == ("finished", 10)
    assert cli("eval", "new/runs/trunk").code == 0


@pytest.mark.parametrize("url", ["memory://bucket/run", "s3://bucket/run", "gs:/bucket/run"])
def test_a_url_is_refused_where_a_path_is_meant(shop, cli, url):
    store, before = shop.prepare(shop.corpus()).path, set(shop.folder.iterdir())
    for words in (train_words(store, url), train_words(url, "run"), ["prepare", "text", "--out", url]):
        done = cli(*words)
        assert done.code == 2 and "is a URL" in done.err
    with pytest.raises(ValueError, match="is a URL"):
        TokenStore.open(url)
    assert set(shop.folder.iterdir()) == before
