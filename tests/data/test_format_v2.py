"""A store keeps the rules by which it began to read its sources. No value here may change."""

import io
import json
import shutil
import tarfile
import zipfile
from pathlib import Path

import pytest

from lrplan.data import TokenStore

FIXTURES = Path(__file__).parents[1] / "fixtures"


def write_source(shop):
    """A folder that rules 1 and rules 2 read differently. Both fixtures hold its first 400 tokens."""
    for name in ("data", "validation", "eval"):
        shop.jsonl(f"text/{name}.jsonl", [f"{name} {row}" for row in range(40)])
    with zipfile.ZipFile(shop.folder / "text/more.zip", "w") as archive:
        archive.writestr("more.txt", "".join(f"zip {row}\n" for row in range(40)))
    with tarfile.open(shop.folder / "text/parts.tar", "w") as tar:
        for name in ("a/b.txt", "a-b.txt", "notes.md"):
            member = tarfile.TarInfo(name)
            member.size = len(content := "".join(f"{name} {row}\n" for row in range(20)).encode())
            tar.addfile(member, io.BytesIO(content))
    return shop.folder / "text"


def first_words(shop, store):
    return {text.split()[0] for text in shop.documents(store)}


@pytest.mark.parametrize("record", ["manifest.json", "progress.json"])
def test_a_store_of_version_1_resumes_and_grows_by_rules_1_and_stays_version_1(shop, record):
    out = shutil.copytree(FIXTURES / "store-v1-rules", shop.folder / "store")
    before = json.loads((out / "manifest.json").rename(out / record).read_text())
    store = shop.prepare(write_source(shop))
    assert store.fingerprint == "1684:98a2ffdb31d5219c07280a9dbe915b1f"  # as version 0.1.0 grows it
    assert first_words(shop, store) == {"data", "validation", "eval", "a/b.txt", "a-b.txt", "notes.md"}
    after = json.loads((out / "manifest.json").read_text())
    assert after["version"] == 1
    assert after["reading"].keys() == before["reading"].keys()
    assert after["reading"]["recipe"].keys() == before["reading"]["recipe"].keys()


def test_a_store_of_version_2_opens_and_grows_into_what_a_new_prepare_writes(shop):
    out = shutil.copytree(FIXTURES / "store-v2", shop.folder / "store")
    assert TokenStore.open(out).manifest.reading.recipe.rules == 2
    store = shop.prepare(write_source(shop))
    assert store.fingerprint == "932:e62bc5c8be51094a1a94f1ca99601c29"
    assert first_words(shop, store) == {"data", "zip", "a/b.txt", "a-b.txt"}
    assert store.manifest.reading == shop.prepare(shop.folder / "text", "new").manifest.reading
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("new")
