"""From loss curves to the loss under any schedule, with an interval."""
