import hashlib
import json
import os
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

from lrplan.data import Batches, DataError, DataOrder, TokenStore
from lrplan.data.preparation import prepare
from lrplan.data.store import shards

FIXTURE = Path(__file__).parents[1] / "fixtures" / "store-v1"


def read_all(path):
    store = TokenStore.open(path)
    return (
        store.read("train", 0, store.train_tokens),
        store.read("val", 0, store.val_tokens),
        store.tokenizer_files(),
    )


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


def test_the_files_are_as_the_format_describes_them(shop):
    store = shop.prepare(shop.corpus())
    manifest = json.loads((store.path / "manifest.json").read_text())
    files = [path.read_bytes() for path in sorted(store.path.glob("train-*.bin"))]
    digests = [hashlib.sha256(content).hexdigest() for content in files]
    flat, salt = b"".join(files), manifest["layout"]["salt"]
    blocks = [zlib.crc32(flat[n * 128 : n * 128 + 128]) ^ (salt + n) % 2**32 for n in range(len(flat) // 128)]
    assert {len(content) for content in files[:-1]} == {2048}
    assert manifest["splits"]["train"]["shards"] == digests
    assert np.fromfile(store.path / "train.crc", "<u4").tolist() == blocks
    assert (
        store.fingerprint == f"{len(flat) // 2}:{hashlib.sha256(''.join(digests).encode()).hexdigest()[:32]}"
    )


DAMAGE = {
    "a bit of a shard": ("train-00002.bin", lambda path: flip(path, 700)),
    "a bit after the last full block": ("val-00000.bin", lambda path: flip(path, -1)),
    "a cut shard": ("train-00002.bin", lambda path: os.truncate(path, 100)),
    "a missing shard": ("train-00002.bin", Path.unlink),
    "a shard in another's place": (
        "train-00002.bin",
        lambda path: path.write_bytes(path.with_name("train-00001.bin").read_bytes()),
    ),
    "a bit of a checksum": ("train.crc", lambda path: flip(path, 9)),
    "missing checksums": ("train.crc", Path.unlink),
    "a cut manifest": ("manifest.json", lambda path: os.truncate(path, 100)),
    "an edited manifest": (
        "manifest.json",
        lambda path: path.write_text(path.read_text().replace("257", "258")),
    ),
    "a bit of the tokenizer": ("tokenizer/tokenizer.json", lambda path: flip(path, 50)),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_named_and_nothing_is_deleted(shop, kind):
    store = shop.prepare(shop.corpus())
    name, harm = DAMAGE[kind]
    harm(store.path / name)
    before = shop.contents("store")
    with pytest.raises(DataError, match=f"{name} is damaged"):
        read_all(store.path)
    assert shop.contents("store") == before


def test_no_batch_holds_a_damaged_token(shop):
    store = shop.prepare(shop.corpus())
    order = DataOrder.begin(store, seed=0, batch_size=1, seq_len=16)
    steps = range((store.train_tokens - 1) // 16)
    clean = [Batches(order, store).train(step, range(1)) for step in steps]
    flip(store.path / "train-00003.bin", 1000)
    batches, refused = Batches(order, TokenStore.open(store.path)), 0
    for step in steps:
        try:
            assert np.array_equal(batches.train(step, range(1)), clean[step])
        except DataError:
            refused += 1
    assert refused == 5  # the sequences that touch one block of 64


def test_a_damaged_last_shard_is_not_grown(shop):
    store = shop.prepare(shop.corpus(), max_tokens=1500)
    flip(store.path / "train-00001.bin", 10)
    before = shop.contents("store")
    with pytest.raises(DataError, match=r"train-00001\.bin is damaged"):
        shop.prepare(shop.corpus(), max_tokens=3000)
    assert shop.contents("store") == before


def test_a_damaged_record_of_a_growth_does_not_harm_the_store(shop):
    store = shop.prepare(shop.corpus(), max_tokens=1500)
    shop.file("store/progress.json", "{")
    with pytest.raises(DataError, match=r"progress\.json cannot be read. Delete it"):
        shop.prepare(shop.corpus())
    assert TokenStore.open(store.path).fingerprint == store.fingerprint


def test_a_newer_format_is_refused_by_name(shop):
    path = shop.file("new/manifest.json", json.dumps({"format": "lrplan-token-store", "version": 3}))
    with pytest.raises(DataError, match=r"version 3.*Upgrade"):
        TokenStore.open(path.parent)


def test_what_is_not_a_store_is_pointed_to_prepare(shop):
    for path in (
        shop.folder / "absent",
        shop.corpus(),
        shop.file("a.txt", "a"),
        shop.file("b/manifest.json", "{}").parent,
    ):
        with pytest.raises(DataError, match="lrplan prepare"):
            TokenStore.open(path)


def test_a_read_beyond_the_split_is_refused(shop):
    store = shop.prepare(shop.corpus())
    with pytest.raises(DataError, match="not within"):
        store.read("val", 0, store.val_tokens + 1)


def test_many_shards_hold_few_files_open(shop, monkeypatch):
    monkeypatch.setattr(prepare, "SHARD_TOKENS", 64)
    monkeypatch.setattr(shards, "OPEN_SHARDS", 8)
    store = shop.prepare(shop.corpus(each=40))
    before = len(list(Path("/dev/fd").iterdir()))
    store.read("train", 0, store.train_tokens)
    assert len(store.manifest.splits["train"].shards) > 50
    assert len(list(Path("/dev/fd").iterdir())) <= before + 9


def test_reading_imports_no_heavy_library():
    code = (
        "import sys; from lrplan.data import TokenStore;"
        f"TokenStore.open({str(FIXTURE)!r}).read('train', 0, 9);"
        "print(*{'torch', 'datasets', 'transformers', 'tokenizers', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
