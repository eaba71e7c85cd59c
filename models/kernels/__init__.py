"""Faster ways to compute the formulas of llama.py. `choice.py` picks among them."""
