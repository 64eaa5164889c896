"""`arm-bench export`: a policy as an ONNX model."""
