"""The tuned CPU path, and real-time chunking."""

from .int8 import quantize_convolutions
from .streamed_weights import tuned_kernels

__all__ = ["quantize_convolutions", "tuned_kernels"]
