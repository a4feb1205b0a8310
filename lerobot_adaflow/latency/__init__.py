"""Timing, deadlines and the speed benchmark."""
