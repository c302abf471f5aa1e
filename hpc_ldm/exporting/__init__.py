"""The `export` command: a whole surrogate as one ONNX graph."""
