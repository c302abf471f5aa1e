"""Runs an exported model with NumPy and ONNX Runtime alone.

hpc-ldm export burgers --out burgers.onnx
python examples/run_exported.py burgers.onnx
"""

import json
import sys

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
print("trained on", json.loads(session.get_modelmeta().custom_metadata_map["parameters"]))

x = np.linspace(-10, 10, 1024)
u0 = np.exp(-(x**2)).astype(np.float32)[:, None]
(u,) = session.run(["u"], {"u0": u0, "t": np.linspace(0, 12, 121), "mu": np.array([0.2])})
print(f"At the last time the peak is {u[-1].max():.6f} at x = {x[u[-1].argmax()]:.3f}")
