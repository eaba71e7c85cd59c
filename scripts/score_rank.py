"""Score `lrplan rank` on false rivals, which are real runs of one recipe that differ only in their seed.

    python scripts/score_rank.py [--splits 1000]   # scores the losses in score_rank.csv
    python scripts/score_rank.py --train out/seeds # first trains them again. It needs Debian's dict-gcide

Each split draws its runs at random from the table. No rival is better than another, so any verdict of
"worse" is false.
"""

import argparse
import csv
import gzip
import random
from collections import defaultdict
from pathlib import Path
from statistics import fmean, stdev

from lrplan import cli
from lrplan.analysis import LossCurve, rank
from lrplan.records import Run

TABLE = Path(__file__).with_suffix(".csv")
DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")
SEEDS, LRS, STEPS = 48, (0.005, 0.01, 0.02), 200
RECIPE = f"--preset tiny --layers 2 --width 32 --heads 2 --batch-size 8 --seq-len 64 --steps {STEPS}"
RECIPE += " --warmup 20 --eval-sequences 16 --checkpoint-every 1000 --precision fp32"
KINDS = ("2 rivals", "2 rivals, paired at random", "2 rivals, paired across LRs", "2 rivals with one seed")
KINDS += ("5 rivals", "12 rivals", "4 rivals at 3 LRs", "2 rivals, one with 8 tries")

Losses = dict[float, dict[int, float]]  # by learning rate and seed


def train(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    text = gzip.decompress(DICTIONARY.read_bytes()).decode("cp1252")[:4_000_000]
    (out / "gcide.txt").write_text(text, encoding="utf-8")
    prepare = "--text-unit paragraph --tokenizer bpe:512 --val-fraction 0.01"
    grid = f"--lrs {','.join(map(str, LRS))} --seeds {','.join(map(str, range(SEEDS)))} {RECIPE}"
    for words in (
        ["prepare", f"{out}/gcide.txt", "--out", f"{out}/store", *prepare.split()],
        ["sweep", "--data", f"{out}/store", "--out", f"{out}/sweep", *grid.split()],
    ):
        if cli.main(words):
            raise SystemExit(f"`lrplan {words[0]}` failed.")
    runs = [Run.open(file.parent) for file in (out / "sweep").glob("*/run.json")]
    rows = sorted((run.lr, run.settings.seed, run.metrics()[-1]["full_val_loss"]) for run in runs)
    TABLE.write_text("lr,seed,loss\n" + "".join(f"{lr},{seed},{loss:.5f}\n" for lr, seed, loss in rows))


def read_table() -> Losses:
    losses: Losses = defaultdict(dict)
    for row in csv.DictReader(TABLE.read_text().splitlines()):
        losses[float(row["lr"])][int(row["seed"])] = float(row["loss"])
    return losses


def log(rival: object, seed: int, lr: float, loss: float) -> LossCurve:
    name = f"rival{rival}-seed{seed}-lr{lr}"
    return LossCurve([lr] * STEPS, [STEPS], [loss], name=name, column="val_loss")


def split(kind: str, losses: Losses, lr: float, draw: random.Random) -> list[LossCurve]:
    """Rivals of three seeds each, from the runs at `lr` unless the kind says otherwise."""
    seeds = draw.sample(sorted(losses[lr]), len(losses[lr]))
    trios = [seeds[at : at + 3] for at in range(0, len(seeds) - 2, 3)]

    def rivals(count: int, lrs: tuple[float, ...] = (lr,)) -> list[LossCurve]:
        return [log(i, s, each, losses[each][s]) for i in range(count) for s in trios[i] for each in lrs]

    if kind == "2 rivals, paired at random":
        return rivals(1) + [log(1, s, lr, losses[lr][t]) for s, t in zip(*trios[:2], strict=True)]
    if kind == "2 rivals, paired across LRs":  # less the difference that all seeds show
        other = losses[LRS[LRS.index(lr) - 1]]
        shift = fmean(other.values()) - fmean(losses[lr].values())
        return rivals(1) + [log(1, s, lr, other[s] - shift) for s in trios[0]]
    if kind == "2 rivals with one seed":
        return [log(i, seeds[i], lr, losses[lr][seeds[i]]) for i in range(2)]
    if kind == "2 rivals, one with 8 tries":  # as if it had been trained at eight equally good LRs
        return rivals(1) + [log(1, s, i, losses[lr][s]) for i in range(1, 9) for s in trios[i]]
    return rivals(4, LRS) if kind == "4 rivals at 3 LRs" else rivals(int(kind.split()[0]))


def score(kind: str, losses: Losses, count: int) -> tuple[float, float]:
    """How often every interval held 0, and how often one rival beat all the others."""
    draw, held, won = random.Random(0), 0, 0
    for number in range(count):
        _, *others = rank(split(kind, losses, LRS[number % len(LRS)], draw)).groups
        held += all(group.interval and group.interval[0] <= 0 <= group.interval[1] for group in others)
        won += all(group.verdict == "worse" for group in others)
    return held / count, won / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--train", type=Path, metavar="OUT")
    parser.add_argument("--splits", type=int, default=1000)
    args = parser.parse_args()
    if args.train:
        train(args.train)
    losses = read_table()
    for lr, by_seed in losses.items():
        mean, deviation = fmean(by_seed.values()), stdev(by_seed.values())
        print(f"LR {lr}: {len(by_seed)} seeds, mean {mean:.4f}, standard deviation {deviation:.4f}")
    for kind in KINDS:
        held, won = score(kind, losses, args.splits)
        print(f"{kind:30} every interval holds 0 in {held:6.1%}, and one rival wins in {won:5.1%}")


if __name__ == "__main__":
    main()
