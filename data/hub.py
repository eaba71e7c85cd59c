"""The files of a data set on the Hugging Face Hub, at one commit."""

import re
from pathlib import Path

from lrplan.data.errors import DataError
from lrplan.data.files import SourceFile, format_of
from lrplan.data.manifest import Recipe

# The first of each that can be reached is used.
SHORT_NAMES = {
    "slimpajama-6b": ("DKYoon/SlimPajama-6B",),
    "slimpajama": ("cerebras/SlimPajama-627B", "gmongaras/SlimPajama-627B_Reupload"),
    "openwebtext2": ("segyges/OpenWebText2",),
}
NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def pin(source: str, revision: str | None) -> str:
    """Fix `source` as "owner/name@commit", so that a later prepare reads the same files."""
    from huggingface_hub import HfApi, errors

    reasons = []
    for name in SHORT_NAMES.get(source, (source.removeprefix("hf://datasets/"),)):
        try:
            info = HfApi().dataset_info(name, revision=revision, expand=["sha"], timeout=30)
            return f"{info.id}@{info.sha}"
        except errors.RevisionNotFoundError:
            reasons.append(f"{name} has no revision {revision!r}")
        except errors.GatedRepoError:
            reasons.append(f"{name} is gated (ask for access, then `hf auth login`)")
        except errors.DisabledRepoError:
            reasons.append(f"{name} has been disabled")
        except errors.RepositoryNotFoundError:
            reasons.append(f"{name} is not on the Hub, or is private (`hf auth login`)")
        except Exception as error:  # the kinds differ between the versions of the Hub's HTTP client
            raise _not_available(source, f"the Hub cannot be reached ({_first_line(error)})") from error
    raise _not_available(source, "; ".join(reasons))


def list_files(pinned: str, recipe: Recipe) -> list[SourceFile]:
    """The split's files, as `datasets` finds them from the data set's card or its layout."""
    import datasets

    name, _, commit = pinned.partition("@")
    location = f"hf://datasets/{name}" if Path(name).exists() else name  # or it would take the local folder
    counting, datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS, False
    try:
        splits = (
            datasets.load_dataset_builder(location, recipe.config, revision=commit).config.data_files or {}
        )
    except Exception as error:
        why = " ".join(str(error).partition("Example of usage")[0].split())[:400]
        raise _not_available(name, why + (" (choose with --config)" if "onfig" in why else "")) from error
    finally:
        datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = counting
    split = recipe.split or "train"
    if split not in splits:
        raise DataError(f"{name} has no split {split!r}. Give --split one of: {', '.join(map(str, splits))}.")
    names = {url: url.partition(f"@{commit}/")[2] or url for url in splits[split]}
    return [SourceFile(url, names[url], 0, format_of(url) or "") for url in sorted(names)]


def _not_available(source: str, why: str) -> DataError:
    return DataError(
        f"Cannot read {source}: it is no local path, and {why}.\n"
        "Give another data set's name (owner/name, such as a mirror), or a folder or glob of local files."
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
