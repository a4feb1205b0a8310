"""Checkpoints of older formats. No other folder knows of their versions."""
