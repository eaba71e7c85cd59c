"""The lines that load a saved schedule into the user's trainer."""

from pathlib import Path

from lrplan.analysis.logs.saved_schedule import saved_checkpoints, saved_run
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.history import History
from lrplan.cli.render.comparison import prose
from lrplan.scheduler.integrations.saved import LIGHTNING


def how_to_load(history: History, chosen: Candidate, saved: Path) -> str:
    source = history.curve.source if history.curve and not history.run else ""
    run, checkpoints, steps = saved_run(source), saved_checkpoints(source), chosen.schedule.steps
    resume = repr(checkpoints.get(chosen.start, f"CHECKPOINT_OF_STEP_{chosen.start}"))
    if run and run.trainer == LIGHTNING:
        how = "give the module's ScheduleLR this schedule, and log to a new folder"
        imports = "Schedule", "from lrplan.scheduler.integrations.lightning import BranchCheckpoint"
        code = [
            f"trainer = Trainer(..., max_steps={steps}, callbacks=[..., BranchCheckpoint(schedule)])",
            f"trainer.fit(..., ckpt_path={resume})",
        ]
    elif checkpoints:
        how = f"and set max_steps={steps} and a new output_dir"
        imports = "Schedule", "from lrplan.scheduler.integrations.transformers import ScheduledTrainer"
        code = [
            "trainer = ScheduledTrainer(..., schedule=schedule)",
            f"trainer.train(resume_from_checkpoint={resume})",
        ]
    else:
        how = (
            f"build the scheduler as below, and load the checkpoint of step {chosen.start:,} into the model, "
            "the optimiser and the scheduler"
        )
        imports, code = ("Schedule, ScheduleLR", ""), ["scheduler = ScheduleLR(optimizer, schedule)"]
    base = "" if history.base_lr is None else f" of {history.base_lr:.10g}"
    advice = f"Saved the schedule to {saved}. In your trainer, keep the base learning rate{base}, {how}."
    lines = [
        "from pathlib import Path",
        f"from lrplan.scheduler import {imports[0]}",
        imports[1],
        f"schedule = Schedule.from_json(Path({str(saved)!r}).read_text())",
        *code,
    ]
    return "\n    ".join([prose(advice), *filter(None, lines)])
