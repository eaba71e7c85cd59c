"""What lrplan leaves on disk: runs, and the lock and file formats that stores share. Never imports torch."""

from lrplan.records.branching import Branch, plan_branch
from lrplan.records.files import RunError
from lrplan.records.run import Parent, Run, Status
from lrplan.records.stages import Stage

__all__ = ["Branch", "Parent", "Run", "RunError", "Stage", "Status", "plan_branch"]
