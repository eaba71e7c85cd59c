"""Small sources, and a tokenizer whose ids are the text's UTF-8 bytes, so tokens can be read by eye."""

import json
import random

import pytest
from tokenizers import Tokenizer, decoders, models

from lrplan.data import prepare
from lrplan.data.preparation import prepare as preparation
from lrplan.data.preparation import workers

EOT = 256


@pytest.fixture(scope="session")
def byte_tokenizer(tmp_path_factory):
    tokenizer = Tokenizer(models.BPE({f"<0x{i:02X}>": i for i in range(256)}, [], byte_fallback=True))
    tokenizer.decoder = decoders.ByteFallback()
    tokenizer.add_special_tokens(["<|endoftext|>"])
    path = tmp_path_factory.mktemp("tokenizer") / "bytes.json"
    tokenizer.save(str(path))
    return path


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(preparation, "SHARD_TOKENS", 1024)
    monkeypatch.setattr(preparation, "BLOCK_TOKENS", 64)


@pytest.fixture
def use_processes(monkeypatch):
    """Call it, and worker processes take over after a few tiny batches, with a reader for each core."""

    def use(cores):
        monkeypatch.setattr("joblib.cpu_count", lambda: cores)
        monkeypatch.setattr(workers, "FEW_CORES", 0)
        monkeypatch.setattr(workers, "CORES_PER_READER", 1)
        monkeypatch.setattr(workers, "SMALL_CHARS", 500)
        monkeypatch.setattr(workers, "BATCH_CHARS", 200)

    return use


class Workshop:
    def __init__(self, folder, tokenizer):
        self.folder, self.tokenizer, self.notes = folder, tokenizer, []

    @staticmethod
    def texts(count, tag="doc"):
        rng = random.Random(tag)
        words = ["alpha", "beta", "gamma", "delta", "naïve", "字", "1999-12-31", "x,y", 'a "b"', "c;d"]
        return [f"{tag}-{i} " + " ".join(rng.choices(words, k=rng.randint(1, 12))) for i in range(count)]

    def jsonl(self, name, texts):
        return self.file(name, "".join(json.dumps({"text": text}) + "\n" for text in texts))

    def file(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def corpus(self, name="text", files=3, each=100):
        for number in range(files):
            self.jsonl(f"{name}/{number:03d}.jsonl", self.texts(each, f"{name}{number}"))
        return self.folder / name

    def prepare(self, source, out="store", **options):
        options = {"tokenizer": self.tokenizer, "val_fraction": 0.1, "note": self.notes.append, **options}
        return prepare(source if isinstance(source, list) else [source], self.folder / out, **options)

    def read(self, source, **options):
        """The documents that a new store gets from `source`."""
        out = f"read-{len(list(self.folder.glob('read-*')))}"
        return self.documents(self.prepare(source, out, val_fraction=0, **options))

    @staticmethod
    def documents(store, split="train"):
        tokens = store.read(split, 0, store.train_tokens if split == "train" else store.val_tokens).tolist()
        texts, start = [], 0
        while start < len(tokens):
            end = tokens.index(EOT, start)
            texts.append(bytes(tokens[start:end]).decode())
            start = end + 1
        return texts

    def contents(self, name, pattern="**/*"):
        root = self.folder / name
        return {str(p.relative_to(root)): p.read_bytes() for p in root.glob(pattern) if p.is_file()}

    def tokens_on_disk(self, name):
        return self.contents(name, "*.bin") | self.contents(name, "*.crc")


@pytest.fixture
def shop(tmp_path, byte_tokenizer):
    return Workshop(tmp_path, byte_tokenizer)


@pytest.fixture(scope="module")
def module_shop(tmp_path_factory, byte_tokenizer):
    return Workshop(tmp_path_factory.mktemp("shop"), byte_tokenizer)
