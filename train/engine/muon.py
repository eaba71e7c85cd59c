"""Muon: Nesterov momentum, orthogonalised, and scaled to the size of AdamW's updates.

The update is that of `torch.optim.Muon`, and is tested against it. That class does not serve: it ignores
`found_inf` and so applies a NaN, takes a fused matrix as one, and has 43 collectives for three sharded
matrices. Its iteration is private, and always runs in bf16, 20 times slower on a CPU that lacks it.
"""

from collections.abc import Mapping
from itertools import groupby

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from lrplan.train.engine.parallel import local
from lrplan.train.machine.distributed import World

COEFFICIENTS, ITERATIONS, SMALLEST_NORM = (3.4445, -4.7750, 2.0315), 5, 1e-7
ADAMW_RMS = 0.2  # of a usual AdamW update. An orthogonal matrix has 1 / √max(rows, columns)
LARGEST_STACK = 1 << 26  # weights that a process orthogonalises at once


def orthogonalize(stack: Tensor) -> Tensor:
    """Move the singular values of each matrix to near 1, by Newton-Schulz iterations."""
    if stack.shape[1] > stack.shape[2]:  # the smaller Gram matrix is cheaper
        return orthogonalize(stack.mT).mT
    norms = torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True)
    (a, b, c), x = COEFFICIENTS, stack / norms.clamp(min=SMALLEST_NORM)
    for _ in range(ITERATIONS):  # each singular value s becomes a·s + b·s³ + c·s⁵
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class _Shape:
    def __init__(self, weight: Tensor, parts: tuple[int, ...], world: World) -> None:
        self.parts = parts  # the rows of each matrix in a fused one
        self.shards: list[int] = []  # under FSDP, the rows that each process holds
        columns = weight.shape[1]
        scales = torch.cat([torch.full((rows, 1), ADAMW_RMS * max(rows, columns) ** 0.5) for rows in parts])
        if isinstance(weight, DTensor):
            self.shards = [len(chunk) for chunk in scales.chunk(world.size)]
            self.shards += [0] * (world.size - len(self.shards))
            scales = scales.split(self.shards)[world.rank]
        self.scales = scales.to(world.device)  # (this process's rows, 1): the factor on the learning rate

    def orthogonalize(self, stack: Tensor) -> None:
        """In place, for (matrices, rows, columns)."""
        for part in stack.split(list(self.parts), dim=1):
            part.copy_(orthogonalize(part))


class Muon:
    """`parts` names its matrices, each with the rows of its parts. `dtype` is that of the iteration.

    The processes share the work. In each round, every process takes a stack of matrices of one shape.
    """

    def __init__(
        self,
        parameters: Mapping[str, Tensor],
        parts: Mapping[str, tuple[int, ...]],
        momentum: float,
        weight_decay: float,
        world: World,
        dtype: torch.dtype,
    ) -> None:
        self._beta, self._weight_decay, self._world, self._dtype = momentum, weight_decay, world, dtype
        self._weights = {name: parameters[name] for name in parts}
        self._momenta = {name: torch.zeros_like(weight) for name, weight in self._weights.items()}
        self._rounds: list[tuple[_Shape, list[str]]] = []
        for (rows, _), alike in groupby(parts, lambda name: (parts[name], parameters[name].shape)):
            names = list(alike)
            shape = _Shape(parameters[names[0]], rows, world)
            most = world.size * max(1, LARGEST_STACK // parameters[names[0]].numel())
            self._rounds += [(shape, names[at : at + most]) for at in range(0, len(names), most)]

    @torch.no_grad()
    def step(self, lr: Tensor, divisor: Tensor | None, skip: Tensor) -> None:
        # A skipped update runs too, on a gradient of zeros and with every change multiplied by 0.
        applied = (~skip).float()
        share, kept = (1 - self._beta) * applied, 1 - lr * self._weight_decay * applied
        for shape, names in self._rounds:
            weights = [local(self._weights[name]) for name in names]
            stack = weights[0].new_empty((len(names), *weights[0].shape), dtype=self._dtype)
            for name, direction in zip(names, stack, strict=True):
                grad, momentum = local(self._weights[name].grad), local(self._momenta[name])
                if divisor is not None:
                    grad.div_(divisor)
                momentum.lerp_(grad.masked_fill_(skip, 0), share)
                direction.copy_(grad.lerp_(momentum, self._beta))
            (self._orthogonalize_shards if shape.shards else self._orthogonalize_copies)(shape, stack)
            scales = -lr * applied * shape.scales
            for weight, update in zip(weights, stack, strict=True):
                weight.mul_(kept).addcmul_(update, scales)

    def _orthogonalize_copies(self, shape: _Shape, stack: Tensor) -> None:
        """Every process has all the directions, and gets all the updates."""
        by_owner = stack.tensor_split(self._world.size)[: len(stack)]
        if self._world.rank < len(by_owner):
            shape.orthogonalize(by_owner[self._world.rank])
        for owner, updates in enumerate(by_owner if self._world.size > 1 else ()):
            dist.broadcast(updates, src=owner)

    def _orthogonalize_shards(self, shape: _Shape, stack: Tensor) -> None:
        """One exchange gives each process all rows of its matrices, and a second returns the rows."""
        counts = [len(part) for part in stack.tensor_split(self._world.size)]
        own, (_, rows, columns) = counts[self._world.rank], stack.shape
        sent, received = [count * rows for count in counts], [own * shard for shard in shape.shards]
        mine, theirs = stack.flatten(0, 1), stack.new_empty(sum(received), columns)
        dist.all_to_all_single(theirs, mine, received, sent)
        if own:
            pieces = [piece.unflatten(0, (own, len(piece) // own)) for piece in theirs.split(received)]
            shape.orthogonalize(whole := torch.cat(pieces, dim=1))
            theirs = torch.cat([piece.flatten(0, 1) for piece in whole.split(shape.shards, dim=1)])
        dist.all_to_all_single(mine, theirs, sent, received)

    def tensors(self) -> dict[str, Tensor]:
        return {f"{name}.momentum_buffer": momentum for name, momentum in self._momenta.items()}

    def set_updates(self, count: int) -> None:
        """Muon has no correction that depends on it."""
