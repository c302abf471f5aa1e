"""The shipped models in ONNX Runtime beside `predict`, on one core: from a new process, and once they are loaded."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime

import hpc_ldm
from benchmarks.cases import NAMES
from benchmarks.page import table
from benchmarks.timing import Bench, ms, one_core, require_agreement, times
from hpc_ldm.exporting.export import export

_PROGRAMS = {
    "onnx": "import onnxruntime as o; s = o.SessionOptions(); s.intra_op_num_threads = 1; "
    "o.InferenceSession('model.onnx', s).run(['u'], query)",
    "ours": "import hpc_ldm; hpc_ldm.load({preset!r}).predict(**query)",
}


def run(bench: Bench) -> Iterator[str]:
    rows = []
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    for preset in bench.size(NAMES, ["adr"]):
        model = hpc_ldm.load(preset)
        info = model.info
        query = {"u0": info.initial_state, "t": np.linspace(*info.times, 101)}
        query["mu"] = np.mean(list(info.parameters.values()), 1)
        with tempfile.TemporaryDirectory() as folder:
            export(preset, Path(folder, "model.onnx"))
            np.savez(Path(folder, "query.npz"), **query)
            session = onnxruntime.InferenceSession(Path(folder, "model.onnx"), options)
            warm = {"onnx": partial(session.run, ["u"], query), "ours": partial(model.predict, **query)}
            require_agreement("The export", warm["onnx"](), [warm["ours"](tolerance=0)])
            cold = {
                key: partial(_in_new_process, code.format(preset=preset), folder) for key, code in _PROGRAMS.items()
            }
            for label, calls in bench.size({"from a cold start": cold, "loaded": warm}, {"loaded": warm}).items():
                with one_core():
                    onnx, ours = (timing.median for timing in bench.race(calls, rounds=7).values())
                rows.append([f"{NAMES[preset]}, {label}", ms(onnx), ms(ours), times(ours / onnx)])
    yield table(["ms", "ONNX Runtime", "hpc_ldm", "ratio"], rows)


def _in_new_process(code: str, folder: str) -> None:
    start = "import numpy; query = dict(numpy.load('query.npz')); "
    subprocess.run([sys.executable, "-c", start + code], cwd=folder, check=True)
