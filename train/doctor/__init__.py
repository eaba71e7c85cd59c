"""`lrplan doctor`: whether this machine, and the others that torchrun joins, can train."""
