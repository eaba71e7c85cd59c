"""The files of a data set on the Hugging Face Hub, at one commit."""

import re
from pathlib import Path

from lrplan.data.errors import DataError
from lrplan.data.sources.files import SourceFile, format_of
from lrplan.data.sources.remote import status_of, with_retries
from lrplan.data.store.manifest import SourceSettings

SHORT_NAMES = {
    "slimpajama-6b": "DKYoon/SlimPajama-6B",
    "slimpajama": "gmongaras/SlimPajama-627B_Reupload",
    "openwebtext2": "segyges/OpenWebText2",
}
WITHDRAWN = {"cerebras/SlimPajama-627B": "slimpajama"}  # and the short name of a copy
NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def pin(source: str, revision: str | None) -> str:
    """Fix `source` as "owner/name@commit", so that a later prepare reads the same files."""
    try:
        return _look_up(SHORT_NAMES.get(source, source.removeprefix("hf://datasets/")), revision)
    except (LookupError, ConnectionError) as why:
        raise _not_available(source, str(why)) from why


def require_pinned(pinned: str, store: Path) -> None:
    """Check that the commit from which `store` was begun can still be read."""
    name, _, commit = pinned.partition("@")
    try:
        _look_up(name, commit)
    except LookupError as why:
        raise DataError(
            f"Nothing can be added to {store}: it was begun from {pinned}, and {why}. A mirror may have the "
            "text in another order, so prepare one in a new folder. If this store was finished, runs can "
            "still train on it, and `lrplan extend --data` continues them on the new one."
        ) from None
    except ConnectionError as why:
        raise DataError(f"Cannot read {name}: {why}. Give the same command again later.") from why


def _look_up(name: str, revision: str | None) -> str:
    """Raises LookupError if the Hub answers that it does not have it, and ConnectionError if it is silent."""
    from huggingface_hub import HfApi, constants, errors

    try:
        info = with_retries(lambda: HfApi().dataset_info(name, revision=revision, expand=["sha"], timeout=30))
        if _may_read(info.id):
            return f"{info.id}@{info.sha}"
    except errors.GatedRepoError:
        pass
    except errors.RevisionNotFoundError:
        raise LookupError(f"{name} has no revision {revision!r}") from None
    except errors.DisabledRepoError:
        raise LookupError(f"{name} has been disabled") from None
    except errors.RepositoryNotFoundError:
        if copy := WITHDRAWN.get(name):
            raise LookupError(f"{name} is no longer on the Hub (the source `{copy}` is a copy)") from None
        raise LookupError(f"{name} is not on the Hub, or is private (`hf auth login`)") from None
    except Exception as error:  # the kinds differ between the versions of the Hub's HTTP client
        why = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise ConnectionError(f"the Hub cannot be reached ({why})") from error
    raise DataError(
        f"{name} is gated, and you do not have access. Ask for it at {constants.ENDPOINT}/datasets/{name}, "
        "then run `hf auth login` or set HF_TOKEN, with a token that may read gated repositories."
    )


def _may_read(name: str) -> bool:
    """Anyone may see a gated data set's description and list its files."""
    from huggingface_hub import HfApi, errors

    try:
        with_retries(lambda: HfApi().auth_check(name, repo_type="dataset"))
    except errors.HfHubHTTPError as error:
        return status_of(error) not in (401, 403)  # a mirror of the Hub may not know this request
    return True


def list_files(pinned: str, recipe: SourceSettings, usual: tuple[str, ...] = ("train",)) -> list[SourceFile]:
    """The split's files, as `datasets` finds them from the data set's card or its layout."""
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
        raise _not_available(name, why + (" (choose with --config)" if "onfig" in why else "")) from error
    finally:
        datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = counting
    split = recipe.split or next((name for name in usual if name in splits), usual[0])
    if split not in splits:
        raise DataError(f"{name} has no split {split!r}. Give --split one of: {', '.join(map(str, splits))}.")
    names = {url: url.partition(f"@{commit}/")[2] or url for url in splits[split]}
    return [SourceFile(url, names[url], 0, format_of(url) or "") for url in sorted(names)]


def _not_available(source: str, why: str) -> DataError:
    return DataError(
        f"Cannot read {source}: it is not a local path, and {why}.\n"
        "Give another data set's name (owner/name, such as a mirror), or a folder or glob of local files."
    )
