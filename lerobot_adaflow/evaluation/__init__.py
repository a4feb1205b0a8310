"""Rollouts, calibration, benchmarks and reports."""
