"""Deadlines and the speed benchmark."""
