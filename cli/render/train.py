"""What `train`, `extend` and `cooldown` say of a dry run."""

from lrplan.analysis.wording import counted
from lrplan.train.dry_run import Estimate
from lrplan.train.jobs.errors import size_text


def dry_run_text(needs: Estimate) -> str:
    lines = (
        f"parameters   {needs.parameters:,}",
        f"tokens       {needs.tokens:,} in {counted(needs.steps, 'step')}",
        *(
            f"passes       {use['passes']:.3f} over the {use['train_tokens']:,} tokens of {use['path']}"
            + (f", a share of {100 * use['share']:.3g}%" if use["share"] < 1 else "")
            for use in needs.stores
        ),
        f"checkpoint   {size_text(needs.checkpoint_bytes)}",
        f"disk         up to {size_text(needs.disk_bytes)} in {needs.disk_bytes // needs.checkpoint_bytes:,} "
        f"checkpoints; {size_text(needs.disk_free_bytes)} is free",
        f"memory       about {size_text(needs.memory_bytes)} of tensors a process, with {needs.processes} of "
        f"them and micro-batches of {needs.micro_batch_size}",
        "The settings, the data and the disk are in order. Nothing was written.",
    )
    return "\n".join([*needs.notes, *lines])
