"""Rectified flow with variance-adaptive steps, in plain torch. Noise is at t = 0 and data at t = 1."""

from .objective import interpolate, variance_loss, velocity_loss
from .solver import Field, Sample, solve_adaptive

__all__ = ["Field", "Sample", "interpolate", "solve_adaptive", "variance_loss", "velocity_loss"]
