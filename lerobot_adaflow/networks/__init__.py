"""The observation encoder, the backbones and the variance head."""

from .flow_model import FlowModel

__all__ = ["FlowModel"]
