"""Training: settings, runs and their branches. torch is imported once there is something to train.

The command line is the public interface. Nothing here is promised to programs.
"""
