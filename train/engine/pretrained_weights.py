"""The weights that a run with `--init` starts from. Each process reads only the rows that it holds."""

from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.distributed.tensor import DTensor

from lrplan.models import ModelConfig, ModelError
from lrplan.models.transformers_layout import EMBEDDING, OUTPUT, transformers_parts
from lrplan.records.run import Init
from lrplan.train.jobs.pretrained import SMALL_FILES, download, fingerprint, require_files, weight_files

DTYPES = ("F32", "BF16", "F16")  # fp32 holds each of them exactly
ROWS = 4096  # read at once


class InitWeights:
    """Downloads the files, and checks their names, shapes and types against `shape`."""

    def __init__(self, init: Init, shape: ModelConfig) -> None:
        self.name, self.parts = init.name, transformers_parts(shape)
        self.places: dict[str, tuple[Path, str]] = {}  # the file and the name in it
        found = {}
        for file in _files(init):
            try:
                with safe_open(file, "pt") as tensors:
                    for name in tensors.keys():  # noqa: SIM118
                        self.places[name] = file, name
                        found[name] = tensors.get_slice(name).get_shape(), tensors.get_slice(name).get_dtype()
            except SafetensorError as error:
                raise ModelError(
                    f"{file} is damaged ({error}). Download the model again; a clone needs `git lfs pull`."
                ) from None
        wanted = {name: size for parts in self.parts.values() for name, size in parts.items()}
        if has_both := shape.tie_embeddings and OUTPUT in found:  # a writer may keep either name, or both
            wanted[OUTPUT] = wanted[EMBEDDING]
            found.setdefault(EMBEDDING, found[OUTPUT])
            self.places.setdefault(EMBEDDING, self.places[OUTPUT])
        for name, size in wanted.items():
            if name not in found:
                raise self._refusal(f"it lacks the tensor {name}")
            if tuple(found[name][0]) != size:
                raise self._refusal(f"{name} is {found[name][0]}, and its config.json makes it {list(size)}")
            if found[name][1] not in DTYPES:
                raise self._refusal(f"{name} is stored as {found[name][1]}, not as {' or '.join(DTYPES)}")
        # Older checkpoints hold the rotary frequencies, which transformers too computes anew.
        for name in found:
            if name not in wanted and not name.endswith("rotary_emb.inv_freq"):
                raise self._refusal(f"it has the tensor {name}, for which a plain Llama has no place")
        if has_both and not self._read(EMBEDDING).equal(self._read(OUTPUT)):
            raise ModelError(
                f"{self.name} sets tie_word_embeddings, but its {OUTPUT} is not its embedding. "
                "Set it to false in config.json, or remove that tensor."
            )

    def _refusal(self, why: str) -> ModelError:
        return ModelError(
            f"lrplan cannot reproduce {self.name}: {why}. Give --init a whole LlamaForCausalLM."
        )

    def _read(self, name: str, rows: slice = slice(None)) -> Tensor:
        file, name = self.places[name]
        with safe_open(file, "pt") as tensors:  # closing it frees the pages that were mapped
            return tensors.get_slice(name)[rows]

    @torch.no_grad()
    def fill(self, parameters: Mapping[str, Tensor]) -> None:
        for ours, weight in parameters.items():
            top = 0  # of the next part, counted from this process's first row
            if isinstance(weight, DTensor):  # FSDP cuts rows as torch.chunk does
                mesh = weight.device_mesh
                top, weight = -mesh.get_local_rank() * -(-len(weight) // mesh.size()), weight.to_local()
            for name, (rows, *_) in self.parts[ours].items():
                last = min(top + rows, len(weight))
                for start in range(max(top, 0), last, ROWS):
                    end = min(start + ROWS, last)
                    weight[start:end] = self._read(name, slice(start - top, end - top))
                top += rows


def _files(init: Init) -> list[Path]:
    folder = Path(init.name)
    if not folder.is_absolute():
        name = init.name.partition("@")[0]
        folder = download(name, init.revision, weight_files(download(name, init.revision, SMALL_FILES)))
    elif not folder.is_dir() or fingerprint(folder) != init.revision:
        raise ModelError(
            f"{folder} no longer holds the weights that this run began from, or not on every node. "
            "Put them back, or give another --out for a new run."
        )
    return require_files(folder, init.name)
