"""Muon: Nesterov momentum, orthogonalised, and scaled to the size of AdamW's updates.

The update is that of `torch.optim.Muon`, and is tested against it. That class does not serve: it ignores
`found_inf` and so applies a NaN, takes a fused matrix as one, and has 43 collectives for three sharded
matrices. Its iteration is private, and always runs in bf16, 20 times slower on a CPU that lacks it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from lrplan.train.world import World

COEFFICIENTS, ITERATIONS, SMALLEST_NORM = (3.4445, -4.7750, 2.0315), 5, 1e-7
ADAMW_RMS = 0.2  # of a usual AdamW update. An orthogonal matrix has 1 / √max(rows, columns)


def orthogonalize(matrix: Tensor) -> Tensor:
    """Move the singular values to near 1, by Newton-Schulz iterations."""
    if len(matrix) > matrix.shape[1]:  # the smaller Gram matrix is cheaper
        return orthogonalize(matrix.T).T
    (a, b, c), x = COEFFICIENTS, matrix / matrix.norm().clamp(min=SMALLEST_NORM)
    for _ in range(ITERATIONS):  # each singular value s becomes a·s + b·s³ + c·s⁵
        gram = x @ x.T
        x = x.addmm(gram.addmm(gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def _local(tensor: Tensor | None) -> Tensor:
    assert tensor is not None
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


@dataclass(frozen=True)
class _Shape:
    parts: tuple[int, ...]  # the rows of each matrix in a fused one
    shards: list[int] | None  # under FSDP, the rows that each process holds
    scales: Tensor  # (this process's rows, 1): the factor on the learning rate

    @classmethod
    def of(cls, weight: Tensor, parts: tuple[int, ...], world: World) -> "_Shape":
        columns = weight.shape[1]
        scales = torch.cat([torch.full((rows, 1), ADAMW_RMS * max(rows, columns) ** 0.5) for rows in parts])
        if not isinstance(weight, DTensor):
            return cls(parts, None, scales.to(world.device))
        shards = [len(chunk) for chunk in scales.chunk(world.size)]
        shards += [0] * (world.size - len(shards))
        return cls(parts, shards, scales.split(shards)[world.rank].to(world.device))

    def orthogonalize(self, whole: Tensor) -> Tensor:
        return torch.cat([orthogonalize(part) for part in whole.split(list(self.parts))]).contiguous()


class Muon:
    """`parts` names its matrices, each with the rows of its parts. `dtype` is that of the iteration.

    The processes share the work. It goes in rounds, in each of which a process orthogonalises one matrix.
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
            shape = _Shape.of(parameters[names[0]], rows, world)
            self._rounds += [(shape, names[at : at + world.size]) for at in range(0, len(names), world.size)]

    @torch.no_grad()
    def step(self, lr: float, divisor: Tensor | None, skip: Tensor) -> None:
        # A skipped update runs too, on a gradient of zeros and with every change multiplied by 0.
        applied = (~skip).float()
        share, kept = (1 - self._beta) * applied, 1 - lr * self._weight_decay * applied
        for shape, names in self._rounds:
            directions = []
            for name in names:
                grad, momentum = _local(self._weights[name].grad), _local(self._momenta[name])
                if divisor is not None:
                    grad.div_(divisor)
                momentum.lerp_(grad.masked_fill_(skip, 0), share)
                directions.append(grad.lerp_(momentum, self._beta))
            updates = (self._of_shards if shape.shards else self._of_copies)(shape, directions)
            scales = shape.scales * applied
            for name, update in zip(names, updates, strict=True):
                _local(self._weights[name]).mul_(kept).addcmul_(update, scales, value=-lr)

    def _of_copies(self, shape: _Shape, directions: list[Tensor]) -> Sequence[Tensor]:
        """Every process has all the directions, and gets all the updates."""
        updates = [
            shape.orthogonalize(direction.to(self._dtype))
            if owner == self._world.rank
            else direction.new_empty(direction.shape, dtype=self._dtype)
            for owner, direction in enumerate(directions)
        ]
        for owner, update in enumerate(updates if self._world.size > 1 else ()):
            dist.broadcast(update, src=owner)
        return updates

    def _of_shards(self, shape: _Shape, directions: list[Tensor]) -> Sequence[Tensor]:
        """One exchange gives process i all rows of direction i, and a second returns each its own rows."""
        assert shape.shards
        count, (rows, columns) = len(directions), directions[0].shape
        is_owner = self._world.rank < count
        sent = [rows * (owner < count) for owner in range(self._world.size)]
        received = [shard * is_owner for shard in shape.shards]
        mine = torch.cat(directions).to(self._dtype)
        whole = mine.new_empty(sum(received), columns)
        dist.all_to_all_single(whole, mine, received, sent)
        dist.all_to_all_single(mine, shape.orthogonalize(whole) if is_owner else whole, sent, received)
        return mine.view(count, rows, columns).unbind()

    def tensors(self) -> dict[str, Tensor]:
        return {f"{name}.momentum_buffer": momentum for name, momentum in self._momenta.items()}

    def set_updates(self, count: int) -> None:
        """Muon has no correction that depends on it."""
