"""The protocol of our test of the advice. It was committed before any of its runs was trained.

1. Train one run in each setting, and record what `lrplan plan` predicts for each method (predictions.json).
2. Commit the predictions. Then train the four extensions by the commands that `plan` printed (results.json).

No setting was tried or swept: the learning rates are guesses, and one is low and one high on purpose.
Every setting is reported. The scores are these:

- A method's gap is its final loss on the complete validation split, minus the lowest of the four.
- Its regret is 100 x gap / slope, about the percentage of compute that it wastes. The slope is (the first
  run's final loss - the lowest of the four) / ln(the factor by which the run is extended).
- Two methods are predicted to be in order if their predicted regrets differ by TOO_CLOSE or more.
- A forecast is compared with the final loss on the fixed validation sample, which is the loss it is for.
"""

from dataclasses import dataclass

METHODS = ("auto", "same", "rho", "cooldown")
TOO_CLOSE = 3.0  # percent of compute; below it, `plan` says that two choices are too close to tell
TOKENIZER = "bpe:1024"
VAL_FRACTIONS = {"code": 0.01, "English": 0.005}
EVALUATIONS = 20  # of the first run
EVAL_SEQUENCES = 256


@dataclass(frozen=True)
class Setting:
    """All fields but `data` and `to_steps` are flags of `lrplan train`. The warmup is 5% of the steps."""

    data: str
    layers: int
    width: int
    heads: int
    batch_size: int
    seq_len: int
    lr: float
    weight_decay: float
    steps: int
    to_steps: int
    seed: int
    schedule: str = "wsd"
    cooldown: float | None = None  # 0.2 for wsd
    final: float | None = None


SETTINGS = {
    "million": Setting("English", 4, 128, 4, 8, 64, 0.0015, 0.1, 700, 1400, seed=701),
    "cosine": Setting("code", 2, 80, 2, 8, 48, 0.003, 0.1, 900, 2700, seed=702, schedule="cosine", final=0.1),
    "short-cooldown": Setting("English", 3, 48, 2, 6, 64, 0.004, 0.3, 900, 1800, seed=703, cooldown=0.1),
    "paper-decay": Setting("code", 2, 64, 2, 8, 64, 0.004, 1.0, 1250, 2500, seed=704),
    "low-lr": Setting("English", 2, 56, 2, 12, 48, 0.0008, 0.1, 500, 2000, seed=705),
    "high-lr": Setting("code", 2, 40, 2, 4, 64, 0.012, 0.1, 1000, 3000, seed=706),
    "long": Setting("English", 1, 72, 2, 6, 48, 0.003, 0.4, 3000, 4500, seed=707),
    "large-batch": Setting("code", 1, 80, 2, 24, 64, 0.006, 0.0, 400, 1000, seed=708),
}
