"""From files to a `LossCurve`: the losses of one run, and its learning rate at every step."""
