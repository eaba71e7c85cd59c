"""A store's tokenizer: loading it, fingerprinting it, and encoding documents of any size."""

import hashlib
import itertools
import json
import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.store.manifest import MANIFEST, Manifest, TokenizerInfo
from lrplan.data.store.store import read_tokenizer_files
from lrplan.records.files import user_path

PIECE_CHARS = 2**16  # encoding takes many bytes for each character, so long documents go in pieces
BATCH_CHARS = 2**22  # a character counts once for each of its bytes, as it may give that many tokens
MAX_PIECE_CHARS = 2**20  # up to 500 MB in the tokenizer
CONTEXT_CHARS = 512
EOT_NAMES = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>")
START_NAMES = ("<|begin_of_text|>", "<|startoftext|>", "<s>", "<bos>")
ALIASES = {"gpt2": "openai-community/gpt2"}


class Tokenizer:
    """Encodes with the tokenizer.json among `files`, which are what the store keeps."""

    def __init__(self, name: str, files: dict[str, bytes], eot_id: int) -> None:
        import tokenizers

        self.files = files
        self.backend = tokenizers.Tokenizer.from_str(files["tokenizer.json"].decode())
        self.backend.no_truncation()
        self.backend.no_padding()
        self.backend.encode_special_tokens = True  # "<|endoftext|>" in a document is only text
        if getattr(self.backend.model, "dropout", None):
            self.backend.model.dropout = None
        vocabulary = sorted((number, token) for token, number in self.backend.get_vocab().items())
        self.info = TokenizerInfo(
            name=name,
            vocab_size=vocabulary[-1][0] + 1,
            eot_id=eot_id,
            fingerprint=hashlib.sha256(json.dumps([eot_id, vocabulary]).encode()).hexdigest()[:32],
            files={file: hashlib.sha256(content).hexdigest() for file, content in sorted(files.items())},
        )
        self.eot_texts = {EOT_NAMES[0], self.backend.id_to_token(eot_id) or EOT_NAMES[0]}
        self.dtype = "uint16" if self.info.vocab_size <= 2**16 else "uint32"

    @classmethod
    def of_store(cls, folder: Path, manifest: Manifest) -> "Tokenizer":
        return cls(manifest.tokenizer.name, read_tokenizer_files(folder, manifest), manifest.tokenizer.eot_id)

    def __reduce__(self) -> tuple[type, tuple[str, dict[str, bytes], int]]:
        """The backend's own pickle drops settings."""
        return Tokenizer, (self.info.name, self.files, self.info.eot_id)

    def splits_like(self, other: "Tokenizer") -> bool:
        """The fingerprint covers only the vocabulary, and not how a text is cut into it."""
        return self._ids(_PROBE) == other._ids(_PROBE)

    def added_start_id(self) -> int | None:
        """The id that it puts before a text, which its model therefore expects."""
        encoding = self.backend.encode("a", add_special_tokens=True)
        return encoding.ids[0] if encoding.special_tokens_mask[:1] == [1] else None

    def find_start_id(self) -> int | None:
        """The id that it adds; else its config's `bos_token`; else one with a usual name."""
        if (added := self.added_start_id()) is not None:
            return added
        named = json.loads(self.files.get("tokenizer_config.json", "{}")).get("bos_token")
        if named:
            return self.backend.token_to_id(named["content"] if isinstance(named, dict) else named)
        special = self.backend.get_added_tokens_decoder()
        return next((number for number, token in special.items() if token.content in START_NAMES), None)

    def encode_cut(self, texts: Sequence[list[str]], start_id: int | None = None) -> list[np.ndarray]:
        """The ids of texts that `pieces` has cut, each between `start_id` and the end-of-text id."""
        encoded = self._encode_pieces([piece for pieces in texts for piece in pieces])
        eot = np.array([self.info.eot_id], self.dtype)
        start = np.array([] if start_id is None else [start_id], self.dtype)
        return [np.concatenate([start, *itertools.islice(encoded, len(pieces)), eot]) for pieces in texts]

    def _encode_pieces(self, pieces: list[str]) -> Iterator[np.ndarray]:
        ends = itertools.accumulate(len(piece.encode()) for piece in pieces)
        for _, batch in itertools.groupby(pieces, lambda _: next(ends) // BATCH_CHARS):
            for encoding in self.backend.encode_batch_fast(list(batch), add_special_tokens=False):
                yield np.array(encoding.ids, self.dtype)

    def pieces(self, text: str, limit: float = math.inf) -> Iterator[str]:
        """Cut a long text where that changes no id. ValueError if a piece would be longer than `limit`."""
        start = 0
        for near in range(PIECE_CHARS, len(text), PIECE_CHARS):
            if cut := self._find_cut(text, near):
                yield text[start : cut[0]]
                start = cut[1]
            elif near - start >= limit:
                raise ValueError(
                    f"it has more than {limit:,} characters in a row that the tokenizer cannot split"
                )
        yield text[start:]

    def _find_cut(self, text: str, near: int) -> tuple[int, int] | None:
        """Where one piece can end and the next begin: between words, or else between two tokens of a word."""
        for match in itertools.islice(_WORD_END.finditer(text, near, near + PIECE_CHARS // 2), 16):
            end = match.start()
            for dropped in range(1 + (text[end] == " ")):  # some tokenizers put a space before each text
                if self._can_cut(text, end, dropped, CONTEXT_CHARS):
                    return end, end + dropped
        for end in range(near, min(near + 16, len(text))):
            # In "aaaa..." the tokens depend on where the run begins. Shifting the context shows that.
            if all(self._can_cut(text, end, 0, CONTEXT_CHARS - shift) for shift in range(4)):
                return end, end
        return None

    def _can_cut(self, text: str, end: int, dropped: int, context: int) -> bool:
        left, right = text[end - context : end], text[end : end + CONTEXT_CHARS]
        return self._ids(left) + self._ids(right[dropped:]) == self._ids(left + right)

    def _ids(self, text: str) -> list[int]:
        return self.backend.encode(text, add_special_tokens=False).ids


_PROBE = (
    "The Café's e\u0301lan, and THEY'RE returning self-evident things:\n\n    1234567,\t3.14  (日本語) 🙂\r\n"
)
_WORD_END = re.compile(r"(?<=\w)\W|(?<=[^\W\d])\d|(?<=[^\w\s])\s")


def load_tokenizer(name: str) -> Tokenizer:
    """From a token store, a tokenizer.json, a folder of transformers or a model on the Hub."""
    path = user_path(name)
    if name not in ALIASES and (path / MANIFEST).is_file():
        return Tokenizer.of_store(path, Manifest.load(path / MANIFEST))
    try:
        if name not in ALIASES and path.exists():
            return _from_path(name, path)
        if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name) or path.suffix in (".json", ".model"):
            raise FileNotFoundError("there is no such file or folder")
        return _from_transformers(name, ALIASES.get(name, name), local=False)
    except Exception as error:  # tokenizers raises a bare Exception
        why = str(error).strip().partition("\n")[0][:300].rstrip(".")
        raise DataError(
            f"Cannot load the tokenizer {name!r}: {why}.\n"
            "Give --tokenizer a model's name on the Hub, a folder with a tokenizer, a tokenizer.json or a "
            "token store; or bpe:SIZE, which trains one and needs no network."
        ) from error


def with_config(
    name: str, tokenizer_json: str, eot: str, eot_id: int, start: str | None = None, **more: object
) -> Tokenizer:
    config = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        **({"bos_token": start} if start else {}),
        "eos_token": eot,
        "split_special_tokens": True,
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        **more,
    }
    files = {"tokenizer.json": tokenizer_json, "tokenizer_config.json": json.dumps(config, indent=1) + "\n"}
    return Tokenizer(name, {file: content.encode() for file, content in files.items()}, eot_id)


def _from_path(name: str, path: Path) -> Tokenizer:
    """transformers reads a folder that has a config. A tokenizer.json without one is read as it is."""
    if path.is_file() and path.name == "tokenizer.json" and path.with_name("tokenizer_config.json").is_file():
        path = path.parent
    if path.is_dir() and (path / "tokenizer.json").is_file() and not any(path.glob("*config.json")):
        path = path / "tokenizer.json"
    return _from_transformers(name, str(path), local=True) if path.is_dir() else _from_json(name, path)


def _from_json(name: str, path: Path) -> Tokenizer:
    import tokenizers

    backend = tokenizers.Tokenizer.from_str(path.read_text("utf-8-sig"))
    for eot in EOT_NAMES:
        if (eot_id := backend.token_to_id(eot)) is not None:
            return with_config(name, backend.to_str(), eot, eot_id)
    raise ValueError(f"it has none of the end-of-text tokens {', '.join(EOT_NAMES)}")


def _from_transformers(name: str, location: str, *, local: bool) -> Tokenizer:
    from transformers import AutoTokenizer

    def load(*, offline: bool) -> Tokenizer:
        loaded = AutoTokenizer.from_pretrained(location, local_files_only=offline, trust_remote_code=False)
        if len(loaded) <= len(loaded.all_special_ids):  # transformers makes this of a config alone
            raise ValueError("it has no vocabulary")
        eot_id = loaded.eos_token_id if loaded.eos_token_id is not None else loaded.sep_token_id
        if eot_id is None:
            raise ValueError("it has no end-of-text token (eos_token) to put between documents")
        with tempfile.TemporaryDirectory() as folder:
            loaded.save_pretrained(folder)
            files = {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}
        if "tokenizer.json" not in files:
            raise ValueError("it has no fast version (tokenizer.json)")
        files["tokenizer.json"] = _with_published_steps(files["tokenizer.json"], location, local)
        return Tokenizer(name, files, eot_id)

    try:
        return load(offline=True)  # a cached tokenizer needs no request
    except Exception:
        if local:
            raise
    return load(offline=False)


def _with_published_steps(rebuilt: bytes, location: str, local: bool) -> bytes:
    """transformers 5 gives a tokenizer the steps of its class. That drops SmolLM2's splitting of digits."""
    from huggingface_hub import try_to_load_from_cache

    file = Path(location, "tokenizer.json") if local else try_to_load_from_cache(location, "tokenizer.json")
    if not isinstance(file, str | Path) or not Path(file).is_file():
        return rebuilt
    published, spec = json.loads(Path(file).read_bytes()), json.loads(rebuilt)
    steps = {key: published.get(key) for key in ("normalizer", "pre_tokenizer")}
    # A single step is the class's own, and the config may rightly have changed it.
    if (steps["pre_tokenizer"] or {}).get("type") != "Sequence" or spec | steps == spec:
        return rebuilt
    return json.dumps(spec | steps, ensure_ascii=False).encode()
