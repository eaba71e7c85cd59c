"""What a run leaves on disk: run.json, status, metrics, checkpoints and lineage. Never imports torch."""

from lrplan.records.branching import Branch, plan_branch
from lrplan.records.files import RunError
from lrplan.records.run import Parent, Run, Status

__all__ = ["Branch", "Parent", "Run", "RunError", "Status", "plan_branch"]
