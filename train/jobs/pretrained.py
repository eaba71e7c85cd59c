"""The published Llama that `--init` names: where it is, its shape, and whether the data suits it."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import DataError, TokenStore
from lrplan.data.sources.hub import status_of, with_retries
from lrplan.data.store.tokenizer import Tokenizer, load_tokenizer
from lrplan.models.config import SHAPE, ModelError
from lrplan.models.transformers_layout import from_transformers_settings, transformers_settings
from lrplan.records import Run
from lrplan.records.files import read_json, user_path
from lrplan.records.run import Init
from lrplan.train.settings.declare import TEXT, ConfigError, command_line, flag, warn

CONFIG, GENERATION = "config.json", "generation_config.json"
WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
TOKENIZER_FILES = ["tokenizer.json", "tokenizer.model", "vocab.json"]
SMALL_FILES = [
    *(CONFIG, GENERATION, INDEX, "tokenizer_config.json", *TOKENIZER_FILES),
    *("merges.txt", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja"),
]
TOKEN_IDS = ("bos_token_id", "eos_token_id", "pad_token_id")
_AGAIN = "Download or save the model again."
_warn_once = cache(warn)  # a sweep plans many runs


class PretrainedModel:
    """Reads no weights, and downloads none."""

    def __init__(self, given: str) -> None:
        path = user_path(given)
        name, _, revision = given.partition("@")
        if path.is_file() and (path.name in SMALL_FILES or path.suffix == ".safetensors"):
            path = path.parent
        if path.is_dir():
            self.name, self.folder, self.commit = str(path.resolve()), path, None
        elif path.exists() or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
            raise ConfigError(
                f"--init {given} is not a folder. Give a folder with config.json and {WEIGHTS}, or a name on "
                "the Hub, as OWNER/NAME or OWNER/NAME@REVISION."
            )
        else:
            self.name, self.folder = given, download(name, revision or None, SMALL_FILES)
            self.commit = self.folder.name
        if not (self.folder / CONFIG).is_file():
            fix = "Give a model in transformers' format."
            if (self.folder / "run.json").exists():
                fix = "To continue a run, use `lrplan extend` or `lrplan branch`, or export it first."
            raise ConfigError(f"--init {given} has no config.json. {fix}")
        self.settings = read_json(self.folder / CONFIG, fix=_AGAIN)
        try:
            self.shape = from_transformers_settings(self.settings)
        except ModelError as error:
            raise ModelError(
                f"lrplan cannot reproduce the model in the config.json of {given}: {error} "
                "Give --init a plain Llama."
            ) from None

    def record(self, stores: Iterable[TokenStore], seq_len: int) -> Init:
        """What a run keeps of it. Refuses a store with another tokenizer."""
        revision, tokenizer = self.commit or fingerprint(self.folder), self._tokenizer()
        start_id = tokenizer.added_start_id()
        for store in stores:
            self._require_fit(store, tokenizer, start_id)
        context = self.settings.get("max_position_embeddings")
        if type(context) is not int:
            context = seq_len
        if seq_len > context:
            _warn_once(f"--seq-len is {seq_len:,}, and {self.name} was made for up to {context:,} tokens.")
        file = self.folder / GENERATION
        generation = read_json(file, fix=_AGAIN) if file.exists() else self.settings
        return Init(
            name=self.name,
            revision=revision,
            context=context,
            start_id=start_id,
            token_ids={key: self.settings[key] for key in TOKEN_IDS if key in self.settings},
            generation={key: generation[key] for key in TOKEN_IDS if generation.get(key) is not None},
            tokenizer=_special_tokens(tokenizer),
        )

    def _tokenizer(self) -> Tokenizer:
        if not any((self.folder / name).exists() for name in TOKENIZER_FILES):
            raise DataError(
                f"{self.name} has no tokenizer, so the store's cannot be checked against it. Save the "
                "model's tokenizer beside it, with `tokenizer.save_pretrained`."
            )
        try:
            tokenizer = load_tokenizer(str(self.folder.resolve()))
        except DataError as error:  # its second line is advice for `prepare`
            raise DataError(f"{str(error).splitlines()[0]} {_AGAIN}") from None
        if tokenizer.info.vocab_size > self.shape.vocab_size:
            raise ModelError(
                f"The tokenizer of {self.name} has {tokenizer.info.vocab_size:,} ids, and its embedding only "
                f"{self.shape.vocab_size:,}. Call `resize_token_embeddings`, and save the model again."
            )
        return tokenizer

    def _require_fit(self, store: TokenStore, tokenizer: Tokenizer, start_id: int | None) -> None:
        source = self.name if "@" not in self.name else self.folder
        start_token = start_id is not None or None
        words = command_line("prepare", "SOURCE", tokenizer=source, out="NEW_STORE", start_token=start_token)
        own = Tokenizer.of_store(store.path, store.manifest)
        is_same = own.info.fingerprint == tokenizer.info.fingerprint
        if not (is_same and tokenizer.splits_like(own)):
            how = "cuts text into other tokens" if is_same else "has other ids"
            raise DataError(
                f"{store.path} has the tokenizer {own.info.name}, which is not that of {self.name}: it "
                f"{how}. Prepare the text with the model's:\n  {words}"
            )
        # Where the two tokens are one, each document already follows it.
        if start_id not in (None, store.start_id, store.eot_id):
            _warn_once(
                f"{self.name} expects the start token {start_id} before each document, and {store.path} has "
                f"none. The loss will begin higher. To write one:\n  {words}"
            )


def _special_tokens(tokenizer: Tokenizer) -> dict[str, Any]:
    """From its tokenizer_config.json, under the names that transformers 4 and 5 both read."""
    config = json.loads(tokenizer.files["tokenizer_config.json"])
    kept: dict[str, Any] = {k: v for k, v in config.items() if k.endswith("_token") and isinstance(v, str)}
    more = config.get("additional_special_tokens") or config.get("extra_special_tokens")
    if isinstance(more, list):
        kept["additional_special_tokens"] = more
    if "model_max_length" in config:
        kept["model_max_length"] = config["model_max_length"]
    if template := tokenizer.files.get("chat_template.jinja"):
        kept["chat_template"] = template.decode()
    return kept


def with_shape(given: Mapping[str, Any], stored: Run | None) -> tuple[dict[str, Any], PretrainedModel | None]:
    """`given`, with the shape of its `init`. A run that began from that model no longer needs it."""
    if given.get("init") is None:
        return dict(given), None
    name, published = TEXT.check("init", given["init"]), None
    if stored and stored.init and stored.init.name in (name, str(user_path(name).resolve())):
        name, shape = stored.init.name, stored.shape
    else:
        published = PretrainedModel(name)
        name, shape = published.name, published.shape
        if str(given.get("preset", "tiny")).lower() != "tiny":  # which has a recipe of its own
            _warn_once(f"--preset {given['preset']} has no effect, since --init takes the shape of {name}.")
    fields = {key: getattr(shape, key) for key in SHAPE}
    sizes = fields | {"kv_heads": shape.key_heads, "head_dim": shape.head_size}
    for key, size in sizes.items():
        if given.get(key) not in (None, size):
            raise ConfigError(
                f"{flag(key)} is {given[key]}, but --init takes the shape of {name}, where it is {size}. "
                "Leave it out."
            )
    return {**given, **fields, "init": name}, published


def require_same_model(earlier: Run, run: Run) -> None:
    """The runs of a sweep begin from one model, whatever has happened under its name since."""
    if not (earlier.init and run.init):
        return
    before = transformers_settings(earlier.shape) | {"the revision": earlier.init.revision}
    now = transformers_settings(run.shape) | {"the revision": run.init.revision}
    if key := next((key for key in before | now if before.get(key) != now.get(key)), None):
        raise ConfigError(
            f"{run.init.name} has changed since {earlier.path} began from it: {key} was {before.get(key)}, "
            f"and is {now.get(key)}. Put the model back as it was, or give another --out for a new sweep."
        )


def weight_files(folder: Path) -> list[str]:
    """As transformers picks them."""
    if (folder / WEIGHTS).exists() or not (folder / INDEX).exists():
        return [WEIGHTS]
    files = read_json(folder / INDEX, fix=_AGAIN).get("weight_map")
    if not isinstance(files, dict) or not all(isinstance(name, str) for name in files.values()):
        raise ModelError(f"{folder / INDEX} is damaged: it has no weight_map. {_AGAIN}")
    return sorted(set(files.values()))


def require_files(folder: Path, name: str) -> list[Path]:
    files = [folder / file for file in weight_files(folder)]
    if missing := [file.name for file in files if not file.is_file() or not file.stat().st_size]:
        fix = (
            "lrplan reads only safetensors, since loading a pickle can run code. If you trust the model, "
            "load it with transformers, and write it with `save_pretrained`."
        )
        if missing == [WEIGHTS] and any(folder.glob("model-*.safetensors")):
            missing = [INDEX]
        raise ModelError(f"{name} has no {missing[0]}. {fix if missing == [WEIGHTS] else _AGAIN}")
    return files


def fingerprint(folder: Path) -> str:
    """Of a sample of the weights' bytes: quick, and enough to tell one checkpoint from the next."""
    digest = hashlib.sha256()
    for file in require_files(folder, str(folder)):
        content = np.memmap(file, mode="r")
        digest.update(content[:: len(content) // 4096 | 1].tobytes())
    return digest.hexdigest()[:32]


def download(name: str, revision: str | None, files: list[str]) -> Path:
    """The model's folder in the Hub's cache, named after the commit, with those of `files` that it has.

    Files are fetched one by one, since snapshot_download waits for ever for a Hub that does not answer.
    """
    from huggingface_hub import constants, errors, hf_hub_download, try_to_load_from_cache
    from huggingface_hub.utils import WeakFileLock

    def fetch(file: str, commit: str) -> None:
        try:  # the cache also remembers which files a commit does not have
            if try_to_load_from_cache(name, file, revision=commit) is None:
                with_retries(lambda: hf_hub_download(name, file, revision=commit))
        except errors.EntryNotFoundError as error:
            if status_of(error) != 404:  # the Hub did not answer
                raise

    config = try_to_load_from_cache(name, CONFIG, revision=revision)
    if isinstance(config, str):
        cached = {file.name for file in Path(config).parent.iterdir() if file.exists()}
        if cached.issuperset(weight_files(Path(config).parent)) and cached.intersection(TOKENIZER_FILES):
            return Path(config).parent
    try:
        Path(constants.HF_HUB_CACHE).mkdir(parents=True, exist_ok=True)
        with WeakFileLock(Path(constants.HF_HUB_CACHE, ".lrplan.lock")):  # the others then find it cached
            if not isinstance(config := try_to_load_from_cache(name, CONFIG, revision=revision), str):
                config = with_retries(lambda: hf_hub_download(name, CONFIG, revision=revision))
            for file in files:
                fetch(file, Path(config).parent.name)
        return Path(config).parent
    except errors.GatedRepoError:
        why = "it is gated. Ask for access on its page, then run `hf auth login` or set HF_TOKEN"
    except errors.RevisionNotFoundError:
        why = f"it has no revision {revision!r}"
    except errors.RepositoryNotFoundError:
        why = "there is no such folder, and the Hub has no such model or it is private (`hf auth login`)"
    except Exception as error:  # the kinds differ between the versions of the Hub's HTTP client
        why = str(error).strip().partition("\n")[0][:300].rstrip(".")
        why += f". Where the nodes have no network, run `hf download {name}` first, or give a folder"
    raise ConfigError(f"Cannot read --init {name}: {why}.")
