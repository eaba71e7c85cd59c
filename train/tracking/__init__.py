"""Where a run's progress goes: metrics.jsonl, the terminal and wandb."""
