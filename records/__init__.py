"""What lrplan leaves on disk: runs, and the lock and file formats that stores share. Never imports torch."""

from lrplan.records.branching import Branch, plan_branch
from lrplan.records.files import RunError
from lrplan.records.run import Parent, Run, Status

__all__ = ["Branch", "Parent", "Run", "RunError", "Status", "plan_branch"]
