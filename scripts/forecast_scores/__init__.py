"""The parts of scripts/score_forecast.py."""
