"""From a JAX function to an ONNX graph. It knows no model."""
