"""The ONNX graph and its torch-free runner."""
