"""The tuned inference path."""

from .streamed_weights import tuned_kernels

__all__ = ["tuned_kernels"]
