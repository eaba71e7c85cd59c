"""What a column holds, judged by its name. A rank is None for "not that"; a lower rank is a better match."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from lrplan.scheduler import Schedule

_STEP_WORDS = {"step", "steps", "iter", "iters", "iteration", "iterations", "update", "updates"}
_STEP_PREFIXES = {"global", "train", "trainer", "training", "optim", "optimizer", "num", "current", "n"}
_LOSS_WORDS = {"loss", "losses", "nll", "crossentropy", "xent"}
_VALIDATION_WORDS = {"val", "valid", "validation", "eval", "evaluation", "dev", "test"}
_PLAIN_WORDS = {"train", "training", "lm", "value", "avg", "mean", "global", "metrics", "cross", "entropy"}
_PLAIN_WORDS |= {"ce", "step"}
_NOT_THE_LOSS = {
    *("scale", "scaler", "z", "aux", "router", "balancing", "ppl", "perplexity", "bpb", "weight", "weights"),
    *("max", "min", "std", "best", "wa", "ema", "vs", "final", "full", "time"),
    *("every", "interval", "steps", "coef", "coeff", "tokens"),
    *("kl", "kd", "distill", "distillation", "contrastive", "mtp", "moe", "balance", "lb", "reg"),
    *("auxiliary", "regularization", "penalty", "policy", "reward", "commitment"),
}
_NOT_THE_LR = {"peak", "max", "min", "base", "initial", "final", "decay", "warmup", "scale", "vs", "steps"}
_FACTOR_WORDS = {"mult", "multiplier", "factor"}
# Words before "loss" or "lr" in a printed line that are part of its name.
QUALIFIERS = (_VALIDATION_WORDS | _NOT_THE_LOSS | _NOT_THE_LR) - {"time", "steps", "tokens", "dev", "full"}
QUALIFIERS |= {"train", "training", "lm", "ce", "loss", "nll"}

# Row counters of wandb, which are the training step only if the trainer made them so.
ROW_COUNTERS = ("_step", "Step")
STEP_SECONDS = "iter_dt"
PLANNED_STEPS = "planned steps"  # as in "step 50/2000"

# What a column may tell about the run besides its steps, losses and learning rates, and its names for that.
Role = Literal["clock", "step seconds", "tokens", "samples", "batch size", "epoch", "grad norm", "final loss"]
_NAMES: dict[Role, str] = {
    "clock": "elapsed s|elapsed|elapsed time|runtime|wall time|timestamp|time",
    "step seconds": "iter dt",
    "tokens": "(total |consumed |trained |num )?tokens|(n |num input )?tokens seen",
    "samples": "consumed samples|consumed train samples|samples count|samples seen",
    "batch size": "batch size|global batch size|batch size in tokens|tokens per step|bs|bsz",
    "epoch": "epoch|train epoch",
    "grad norm": "(.* )?(grad norm|gradient norm|gnorm)",
    "final loss": "full val loss|final val loss",  # on the full validation split, once at the end
}
COUNTS = ("tokens", "samples", "batch size")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The lower-case words of a name.

    >>> words("eval/CrossEntropyLoss"), words("VAL_LOSS")
    (('eval', 'cross', 'entropy', 'loss'), ('val', 'loss'))
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    spaced = re.sub(r"(?<=\w)(?=loss|rate\b|step)|(?<=loss)(?=[^\We])", " ", spaced)
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced))


def step_rank(name: str) -> int | None:
    *prefixes, last = words(name) or ("",)
    if last not in _STEP_WORDS or not _STEP_PREFIXES.issuperset(prefixes):
        return None
    if name in ROW_COUNTERS:
        return 3
    # A trainer that logs both counts its micro-batches in `iter`.
    if last.startswith("update") or {"optim", "optimizer"} & set(prefixes):
        return 0 if prefixes else 1
    return 0 if "global" in prefixes else 2 if last.startswith("iter") else 1


def loss_rank(name: str) -> int | None:
    found = set(words(re.sub(r"[_ ]per[_ ]\w*tokens$", " per token", name)))  # a mean, and no count of tokens
    if "bpb" in found and not found - {"bpb"} - _LOSS_WORDS - _VALIDATION_WORDS - _PLAIN_WORDS:
        return 4
    if not (found & _LOSS_WORDS or found >= {"cross", "entropy"}) or found & _NOT_THE_LOSS:
        return None
    return bool(found - _LOSS_WORDS - _VALIDATION_WORDS - _PLAIN_WORDS) + 2 * ("test" in found)


def lr_rank(name: str) -> int | None:
    found = set(words(name))
    if is_lr_factor(name):
        return 3
    if not ("lr" in found or found >= {"learning", "rate"}) or found & _NOT_THE_LR:
        return None
    if "current" in found:  # beside it, T5X logs the mean since the last row under the plain name
        return 0
    return 2 if found - {"lr", "learning", "rate", "train", "optim"} else 1


def is_lr_factor(name: str) -> bool:
    """A multiplier on a base learning rate, such as nanochat's `lrm`."""
    found = set(words(name))
    return "lrm" in found or ("lr" in found and bool(found & _FACTOR_WORDS) and not found & _NOT_THE_LR)


def is_bits_per_byte(name: str) -> bool:
    return "bpb" in words(name)


def is_validation(name: str) -> bool:
    return not _VALIDATION_WORDS.isdisjoint(words(name))


def is_training(name: str) -> bool:
    """Whether a loss is that of single batches. A curve made by hand has no name, and counts as smooth."""
    return bool(name) and not is_validation(name)


@lru_cache(maxsize=4096)
def role_of(name: str) -> Role | None:
    """A count may stand in a folder, as in "train/tokens", but "eval/runtime" is no clock."""
    folder, _, last = name.rpartition("/")
    for role, names in _NAMES.items():
        is_nested = role in COUNTS and (role != "batch size" or folder == "train")
        if any(re.fullmatch(names, " ".join(words(each))) for each in (name, last)[: 1 + is_nested]):
            return role
    return None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user knows and the logs may not; see `read_curve`. None: go by the log."""

    loss: str | None = None
    lr: Any = None  # a column, or the path of a second file
    step: str | None = None
    stage: int | None = None
    accumulation: int | None = None
    warmup: int | None = None
    lrs: Any = None  # of every step; or give `schedule` and `base_lr`
    base_lr: float | None = None
    # Makes the schedule, with the steps and the warmup that a log states where the user left those out.
    schedule: Callable[[int | None, int | None], Schedule] | None = None
    overrides: bool = True  # whether these learning rates replace other ones in a log that is read alone
    needs_lrs: bool = True  # else a log that has none gets a constant 1
    final: bool = False  # only final losses will be used, so the notes speak of those

    def wants(self, name: str) -> bool:
        """Whether a column can be the step, the loss or the learning rate, or gives the pace."""
        played = self.is_step(name) or self.is_loss(name) or self.is_lr(name) or words(name) == ("value",)
        return played or role_of(name) in ("final loss", "clock", "tokens", "step seconds")

    def is_step(self, name: str) -> bool:
        return step_rank(name) is not None or bool(self.step and matches(self.step, name))

    def is_loss(self, name: str) -> bool:
        return loss_rank(name) is not None or bool(self.loss and matches(self.loss, name))

    def is_lr(self, name: str) -> bool:
        return lr_rank(name) is not None or bool(self.lr and matches(self.lr, name))


def matches(wanted: str, name: str) -> bool:
    """Whether the user's word for a column, which may be `RUN - COLUMN`, can mean this one."""
    return words(name) in (words(wanted), words(wanted.rpartition(" - ")[2]))


def listing(names: list[str], most: int = 12) -> str:
    shown = ", ".join(map(repr, names[:most])) or "none"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
