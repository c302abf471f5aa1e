"""Results go to standard output, the log to standard error."""

import logging
import sys
import time
from collections.abc import Iterable
from typing import Any

from hpc_ldm.evaluation.report.text_tables import error_tables, estimate_table, field_table, field_value_table, notes
from hpc_ldm.evaluation.wording import TOPICS
from hpc_ldm.progress import ForgivingStream


class _Lines(logging.Handler):
    """A log handler that writes each record to standard error, after its time or its level."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = record.levelname.lower() + ":" if record.levelno > logging.INFO else time.strftime("%H:%M:%S")
        # Looked up each time: a progress bar swaps the stream to keep lines above itself.
        ForgivingStream(sys.stderr).write(f"{prefix} {self.format(record)}\n")


def start_logging(leads: bool) -> None:
    """Ranks other than the first report only errors."""
    logger = logging.getLogger("hpc_ldm")
    logger.handlers = [_Lines()]
    logger.setLevel(logging.INFO if leads else logging.ERROR)


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *others in rows:
        print("   ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]))


def print_metrics(metrics: dict[str, Any]) -> None:
    """The verdict comes last, where a terminal leaves it in view."""
    tables = error_tables(metrics) + ([] if metrics["paper"] else [field_table(metrics), field_value_table(metrics)])
    for table in tables + ([estimate_table(metrics)] if metrics["estimates"] else []):
        print(f"\n{table.title}")
        print_table([table.header, *table.rows])
    print("", *notes(metrics), sep="\n")
    for topic, heading in TOPICS.items():
        print(f"\n{heading}: {metrics['verdict'][topic]}")


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    rows = list(facts)
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        print(f"{name:<{width}}  {value}")
