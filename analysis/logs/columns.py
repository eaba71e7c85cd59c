"""What a column holds, judged by its name. A rank is None for "not that"; a lower rank is a better match."""

import re
from dataclasses import dataclass
from functools import lru_cache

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
_BATCH_SIZES = {"batch size", "global batch size", "batch size in tokens", "tokens per step", "bs", "bsz"}
_CLOCKS = {"elapsed s", "elapsed", "elapsed time", "runtime", "wall time", "timestamp", "time"}
_TOKEN_COUNTS = {
    *("tokens", "total tokens", "tokens seen", "n tokens seen", "consumed tokens", "num input tokens seen"),
    *("trained tokens", "num tokens"),
}
_SAMPLE_COUNTS = {"consumed samples", "consumed train samples", "samples count", "samples seen"}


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
    found = set(words(name))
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


def is_final_loss(name: str) -> bool:
    """A loss on the full validation split, measured once at the end."""
    return words(name) in (("full", "val", "loss"), ("final", "val", "loss"))


def is_clock(name: str) -> bool:
    return " ".join(words(name)) in _CLOCKS


def is_token_count(name: str) -> bool:
    return " ".join(words(name.rpartition("/")[2])) in _TOKEN_COUNTS


def is_sample_count(name: str) -> bool:
    return " ".join(words(name.rpartition("/")[2])) in _SAMPLE_COUNTS


def is_batch_size(name: str) -> bool:
    return " ".join(words(name.removeprefix("train/"))) in _BATCH_SIZES


def is_count(name: str) -> bool:
    return is_token_count(name) or is_sample_count(name) or is_batch_size(name)


def is_epoch(name: str) -> bool:
    return words(name) in (("epoch",), ("train", "epoch"))


@dataclass(frozen=True)
class ColumnSelection:
    """The columns and the stage that the user named. None: go by the log."""

    loss: str | None = None
    lr: str | None = None
    step: str | None = None
    stage: int | None = None  # from 1
    has_schedule: bool = False  # whether the user gave learning rates, so that no error asks for them

    def wants(self, name: str) -> bool:
        played = self.is_step(name) or self.is_loss(name) or self.is_lr(name)
        other = is_final_loss(name) or is_clock(name) or is_token_count(name)
        return played or other or name == STEP_SECONDS or words(name) == ("value",)

    def is_step(self, name: str) -> bool:
        return step_rank(name) is not None or bool(self.step and matches(self.step, name))

    def is_loss(self, name: str) -> bool:
        return loss_rank(name) is not None or bool(self.loss and matches(self.loss, name))

    def is_lr(self, name: str) -> bool:
        return lr_rank(name) is not None or bool(self.lr and matches(self.lr, name))

    def keeps(self, name: str) -> bool:
        """`wants`, or a column that only tells more about the run."""
        return self.wants(name) or is_gradient_norm(name) or is_count(name) or is_epoch(name)


def matches(wanted: str, name: str) -> bool:
    """Whether the user's word for a column, which may be `RUN - COLUMN`, can mean this one."""
    return words(name) in (words(wanted), words(wanted.rpartition(" - ")[2]))


def listing(names: list[str], most: int = 12) -> str:
    shown = ", ".join(map(repr, names[:most])) or "none"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def is_gradient_norm(name: str) -> bool:
    return words(name)[-2:] in (("grad", "norm"), ("gradient", "norm")) or words(name)[-1:] == ("gnorm",)
