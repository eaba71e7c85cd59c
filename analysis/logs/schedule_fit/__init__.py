"""From the logged learning rates to the schedule that the run followed."""
