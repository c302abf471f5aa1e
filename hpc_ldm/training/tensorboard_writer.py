"""Training curves for TensorBoard. Its own writer has a thread, which would hide a full disk."""

import os
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from hpc_ldm.files import make_folder, writing


class TensorBoardWriter:
    """An event file, to which each scalar is appended at once."""

    def __init__(self, folder: Path, first_step: int) -> None:
        make_folder(folder)
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._append(file_version="brain.Event:2")
        # TensorBoard then drops what a killed run wrote after its last checkpoint.
        self._append(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add(self, step: int, **values: float) -> None:
        scalars = [Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
        self._append(step=step, summary=Summary(value=scalars))

    def _append(self, **content: Any) -> None:
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **content).SerializeToString())
