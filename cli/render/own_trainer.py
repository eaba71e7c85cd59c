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
    imports = ["from lrplan.scheduler import Schedule"]
    if run and run.trainer == LIGHTNING:
        how = "give this to your ScheduleLR, and log to a new folder"
        imports.append("from lrplan.scheduler.integrations.lightning import BranchCheckpoint")
        arguments = f"max_steps={steps}, callbacks=[..., BranchCheckpoint(schedule)]"
        code = [f"trainer = Trainer(..., {arguments})", f"trainer.fit(..., ckpt_path={resume})"]
    elif checkpoints:
        how = f"and set max_steps={steps} and a new output_dir"
        imports.append("from lrplan.scheduler.integrations.transformers import ScheduledTrainer")
        code = ["trainer = ScheduledTrainer(..., schedule=schedule)"]
        code.append(f"trainer.train(resume_from_checkpoint={resume})")
    else:
        how = "and build this before you load the checkpoint"
        imports[0] += ", ScheduleLR"
        code = ["scheduler = ScheduleLR(optimizer, schedule)  # load its state too, and the optimizer's"]
    base = "" if history.base_lr is None else f" of {history.base_lr:.10g}"
    advice = prose(f"The schedule is saved. Keep the base learning rate{base}, {how}:")
    load = f"schedule = Schedule.from_json(open({str(saved)!r}).read())"
    return "\n    ".join([advice, *imports, load, *code])
