"""A data set on the Hugging Face Hub: its commit, its files and their bytes."""

import logging
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar

from lrplan.data.errors import DataError
from lrplan.data.store.manifest import SourceSettings

SHORT_NAMES = {
    "slimpajama-6b": "DKYoon/SlimPajama-6B",
    "slimpajama": "gmongaras/SlimPajama-627B_Reupload",
    "openwebtext2": "segyges/OpenWebText2",
}
WITHDRAWN = {"cerebras/SlimPajama-627B": "the source `slimpajama` is a copy"}
NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
OTHER_SOURCE = (
    "Give another data set's name (owner/name, such as a mirror), or a folder or glob of local files."
)

T = TypeVar("T")
logger = logging.getLogger("lrplan.data")


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error of the Hub's libraries, which wrap each other's."""
    if error is None:
        return None
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or status_of(error.__cause__ or error.__context__)


def with_retries(request: Callable[[], T]) -> T:
    """Wait out the Hub's rate limit as `datasets` does for a read. It does so for no other request."""
    from datasets import config

    for _ in range(config.STREAMING_READ_MAX_RETRIES):
        try:
            return request()
        except Exception as error:
            if status_of(error) != 429:
                raise
        wait = config.STREAMING_READ_RATE_LIMIT_RETRY_INTERVAL
        logger.warning(
            f"The Hub limits the rate of requests. Waiting {wait} s; `hf auth login` raises the limit."
        )
        time.sleep(wait)
    return request()


def open_remote(url: str) -> IO[bytes]:
    from datasets.utils.file_utils import xopen  # its reads outlast dropped connections and rate limits

    return with_retries(lambda: xopen(url, "rb", block_size=1))  # we buffer it; with 0 it could not seek


def pin(source: str, revision: str | None, fix: str = OTHER_SOURCE) -> str:
    """Fix `source` as "owner/name@commit", so that a later prepare reads the same files."""
    from huggingface_hub import HfApi, constants, errors

    name = SHORT_NAMES.get(source, source.removeprefix("hf://datasets/"))
    why = (
        f"{name} is gated, and you do not have access. Ask for it at {constants.ENDPOINT}/datasets/{name}, "
        "then run `hf auth login` or set HF_TOKEN, with a token that may read gated repositories"
    )
    try:
        info = with_retries(lambda: HfApi().dataset_info(name, revision=revision, expand=["sha"], timeout=30))
        if _may_read(info.id):
            return f"{info.id}@{info.sha}"
    except errors.GatedRepoError:
        pass
    except errors.RevisionNotFoundError:
        why = f"{name} has no revision {revision!r}"
    except errors.DisabledRepoError:
        why = f"{name} has been disabled"
    except errors.RepositoryNotFoundError:
        hint = WITHDRAWN.get(name, "a private data set needs `hf auth login`")
        why = f"{name} is not on the Hub ({hint})"
    except Exception as error:  # the kinds differ between the versions of the Hub's HTTP client
        why = f"the Hub cannot be reached ({' '.join(str(error).split())[:200] or type(error).__name__})"
    raise DataError(f"Cannot read {source}: it is not a local path, and {why}.\n{fix}")


def _may_read(name: str) -> bool:
    """Anyone may see a gated data set's description and list its files."""
    from huggingface_hub import HfApi, errors

    try:
        with_retries(lambda: HfApi().auth_check(name, repo_type="dataset"))
    except errors.HfHubHTTPError as error:
        return status_of(error) not in (401, 403)  # a mirror of the Hub may not know this request
    return True


def list_files(pinned: str, recipe: SourceSettings, usual: tuple[str, ...] = ("train",)) -> dict[str, str]:
    """The URL and name of each of the split's files, as `datasets` finds them from the card or the layout."""
    import datasets

    name, _, commit = pinned.partition("@")
    location = f"hf://datasets/{name}" if Path(name).exists() else name  # or it would take the local folder
    counting, datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS, False
    try:
        builder = with_retries(
            lambda: datasets.load_dataset_builder(location, recipe.config, revision=commit)
        )
        splits = builder.config.data_files or {}
    except Exception as error:
        why = " ".join(str(error).partition("Example of usage")[0].split())[:400]
        hint = " (choose with --config)" if "onfig" in why else ""
        raise DataError(f"Cannot read {name}: {why}{hint}.\n{OTHER_SOURCE}") from error
    finally:
        datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = counting
    split = recipe.split or next((name for name in usual if name in splits), usual[0])
    if split not in splits:
        raise DataError(f"{name} has no split {split!r}. Give --split one of: {', '.join(map(str, splits))}.")
    return {url: url.partition(f"@{commit}/")[2] or url for url in sorted(splits[split])}
