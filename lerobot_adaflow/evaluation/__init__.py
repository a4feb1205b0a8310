"""Rollouts, calibration and inspection, as numbers."""
