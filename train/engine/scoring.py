"""The log-likelihoods of passages of any length: a task's answers, or the windows of a text."""

import numpy as np
import torch
from torch import Tensor

from lrplan.models.kernels import choice
from lrplan.models.kernels.cpu_products import linear
from lrplan.models.llama import IGNORE, Llama
from lrplan.train.jobs.tasks import Passage
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig

MOST_TOKENS = 8192  # in a forward pass. It must fit beside the memory that CUDA graphs hold
LOGIT_ROWS = 512  # tokens whose logits exist at once
SHORTEST = 0.8  # of a batch's passages, over its longest. That bounds the padding


@torch.no_grad()
def log_likelihoods(
    model: Llama, config: TrainConfig, bf16: bool, world: World, passages: list[Passage]
) -> np.ndarray:
    """In nats, on every process. No forward pass takes more tokens than a micro-batch of `config`."""
    device, own = world.device, model.formulas
    tokens = min(config.micro_batches(1)[1] * config.seq_len, MOST_TOKENS)
    sums = torch.zeros(len(passages), dtype=torch.float64, device=device)
    model.formulas = choice.eager_kernels(model.config, device)  # the others are built for one shape
    model.formulas.loss = _token_losses  # type: ignore[method-assign]
    try:
        for batch in _share([len(ids) for ids, _ in passages], tokens, world):
            chosen = [passages[at] for at in batch] or passages[:1]
            inputs = np.zeros((len(chosen), len(chosen[0][0]) - 1), np.int64)
            targets = np.full_like(inputs, IGNORE)
            for row, (ids, scored) in enumerate(chosen):
                end = len(ids) - 1
                inputs[row, :end], targets[row, end - scored : end] = ids[:-1], ids[-scored:]
            with torch.autocast(device.type, torch.bfloat16, enabled=bf16, cache_enabled=False):
                losses = model(*(torch.from_numpy(each).to(device) for each in (inputs, targets)))
            sums[batch] = -losses.view(inputs.shape).double().sum(1)[: len(batch)]
    finally:
        model.formulas = own
    return world.sum(sums).cpu().numpy()


def _share(lengths: list[int], tokens: int, world: World) -> list[list[int]]:
    """This process's batches, longest first. All get as many, empty ones if need be, as FSDP needs."""
    batches, longest = list[list[int]](), 0
    for at in sorted(range(len(lengths)), key=lambda at: -lengths[at]):
        if not batches or len(batches[-1]) >= tokens // (longest - 1) or lengths[at] < SHORTEST * longest:
            batches.append([])
            longest = lengths[at]
        batches[-1].append(at)
    return (batches + [[]] * (-len(batches) % world.size))[world.rank :: world.size]


def _token_losses(hidden: Tensor, weight: Tensor, targets: Tensor, share: Tensor | float) -> Tensor:
    """Stands in for `Formulas.loss`. Only the tokens that are scored get logits."""
    losses = torch.zeros(len(targets), device=hidden.device)
    for at in (targets != IGNORE).nonzero()[:, 0].split(LOGIT_ROWS):
        losses[at] = -linear(hidden[at], weight).float().log_softmax(1).gather(1, targets[at, None])[:, 0]
    return losses
