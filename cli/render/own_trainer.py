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
    load = f"schedule = Schedule.from_json(open({str(saved)!r}).read())"
    if run and run.trainer == LIGHTNING:
        imports.append("from lrplan.scheduler.integrations.lightning import BranchCheckpoint")
        load += "  # give it to your ScheduleLR"
        arguments = f"max_steps={steps}, callbacks=[..., BranchCheckpoint(schedule)]"
        code = [
            f"trainer = Trainer(..., {arguments})  # log to a new folder",
            f"trainer.fit(..., ckpt_path={resume})",
        ]
    elif checkpoints:
        imports.append("from lrplan.scheduler.integrations.transformers import ScheduledTrainer")
        arguments = f"with max_steps={steps} and a new output_dir"
        code = [f"trainer = ScheduledTrainer(..., schedule=schedule)  # {arguments}"]
        code.append(f"trainer.train(resume_from_checkpoint={resume})")
    else:
        imports[0] += ", ScheduleLR"
        code = ["scheduler = ScheduleLR(optimizer, schedule)  # then load its state and the optimizer's"]
    base = "" if history.base_lr is None else f" of {history.base_lr:.10g}"
    advice = prose(f"The schedule is saved. Keep the base learning rate{base}, and run this:")
    return "\n    ".join([advice, *imports, load, *code])
