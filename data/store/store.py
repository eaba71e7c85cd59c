"""A finished token store, open for reading."""

import hashlib
import os
from pathlib import Path

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.store.manifest import MANIFEST, PROGRESS, SPLITS, TOKENIZER_FOLDER, Manifest, damaged
from lrplan.data.store.shards import SplitReader, shard_name, tokens_of
from lrplan.records.files import user_path

HEAD_TOKENS = 1024


class TokenStore:
    """The tokens of a folder that `prepare` wrote, as they were when it was opened."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path = path
        self.manifest = manifest
        self.vocab_size = manifest.tokenizer.vocab_size
        self.eot_id = manifest.tokenizer.eot_id
        self.start_id = manifest.tokenizer.start_id  # before each document, or None
        self.train_tokens = manifest.splits["train"].tokens
        self.val_tokens = manifest.splits["val"].tokens
        self.fingerprint = manifest.parts[-1].train_fingerprint
        self._readers = {
            name: SplitReader(path, name, manifest.layout, manifest.splits[name]) for name in SPLITS
        }
        self._fingerprints = {("train", part.train_tokens): part.train_fingerprint for part in manifest.parts}
        self._fingerprints |= {("val", part.val_tokens): part.val_fingerprint for part in manifest.parts}

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "TokenStore":
        """Read the manifest and check that every shard is there. Tokens are checked as they are read."""
        folder = user_path(path).resolve()
        try:
            present = set(os.listdir(folder))  # noqa: PTH208 (no Path for each of thousands of shards)
            why = f"it has no {MANIFEST}"
        except OSError as error:
            present, why = set(), str(error.strerror)
        if MANIFEST not in present and PROGRESS in present:
            raise DataError(
                f"The token store {folder} is unfinished: its prepare is still running, or was stopped. "
                "Wait for it, or give the same `lrplan prepare` command again; it resumes where it stopped."
            )
        if MANIFEST not in present:
            raise DataError(
                f"There is no token store at {folder}: {why}. "
                "Give the folder that `lrplan prepare SOURCE --out FOLDER` wrote."
            )
        manifest = Manifest.load(folder / MANIFEST)
        for name, split in manifest.splits.items():
            for number in range(len(split.shards)):
                if shard_name(name, number) not in present:
                    raise damaged(folder / shard_name(name, number), "it is missing")
        return cls(folder, manifest)

    def read(self, split: str, start: int, stop: int) -> np.ndarray:
        """Tokens `start` to `stop` of "train" or "val", read-only and in the store's dtype."""
        if split not in SPLITS:
            raise DataError(f"There is no split {split!r}. Use 'train' or 'val'.")
        tokens = self.manifest.splits[split].tokens
        if not 0 <= start <= stop <= tokens:
            raise DataError(
                f"Tokens {start} to {stop} are not within the {tokens} of {split} in {self.path}."
            )
        return self._readers[split].read(start, stop)

    def contains(self, split: str, fingerprint: str) -> bool:
        """Whether `split` begins with the tokens that `fingerprint` names."""
        tokens = tokens_of(fingerprint)
        return tokens <= self.manifest.splits[split].tokens and self._first(split, tokens) == fingerprint

    @property
    def head(self) -> str:
        """The fingerprint of the first few training tokens, which tells most stores apart at no cost."""
        return self._first("train", min(self.train_tokens, HEAD_TOKENS))

    def _first(self, split: str, tokens: int) -> str:
        if (split, tokens) not in self._fingerprints:
            self._fingerprints[split, tokens] = self._readers[split].fingerprint(tokens)
        return self._fingerprints[split, tokens]

    def tokenizer_files(self) -> dict[str, bytes]:
        """The files, by name, of a folder from which `AutoTokenizer` loads the store's tokenizer."""
        return read_tokenizer_files(self.path, self.manifest)

    def __reduce__(self) -> tuple[type, tuple[Path, Manifest]]:
        return TokenStore, (self.path, self.manifest)  # without the open files

    def __repr__(self) -> str:
        return (
            f"TokenStore({str(self.path)!r}, train_tokens={self.train_tokens}, val_tokens={self.val_tokens})"
        )


def read_tokenizer_files(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    files = {}
    for name, digest in manifest.tokenizer.files.items():
        if Path(name).name != name:
            raise damaged(folder / MANIFEST, f"it names the tokenizer file {name!r}, outside the store")
        path = folder / TOKENIZER_FOLDER / name
        files[name] = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(files[name]).hexdigest() != digest:
            raise damaged(path, "it is missing, or does not match its checksum")
    return files
