"""Runs docs/tutorial.md as its reader would, and writes the outputs and the figures that it gets into the docs.

A block that begins with a file's name is saved, and a shell block is run. What that prints goes in the place after it.
"""

import base64
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.page import DOCS, rewrite

PAGE = DOCS / "tutorial.md"
_STEP = re.compile(r"(?ms)^```(?P<language>\w+)\n(?P<code>.*?)^```|^<!-- (?P<place>\w+) -->$")


def follow(folder: Path, programs: Path = Path(sys.executable).parent) -> dict[str, str]:
    """Works in `folder`, with the `hpc-ldm` and `python` of `programs`. Returns the text of each place."""
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}
    places = {}
    printed = ""
    for step in _STEP.finditer(re.sub(r"(?s)(<!-- \w+ -->\n).*?<!-- /\w+ -->", r"\1", PAGE.read_text())):
        if step["place"]:
            places[step["place"]] = printed
        elif step["language"] == "sh":
            done = subprocess.run(
                ["bash", "-ec", step["code"]], cwd=folder, env=environment, capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"{step['code']}exited with {done.returncode}:\n{done.stderr}")
            warnings = re.findall(r"(?m)^warning: .*\n", done.stderr)
            printed = "".join(warnings) + done.stdout[max(0, done.stdout.find("Accuracy: ")) :]
        else:
            (folder / step["code"].split()[1]).write_text(step["code"])
    return places


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        places = follow(folder)
        shown = {place: f"```text\n{text}```" for place, text in places.items()}
        shown["verdict"] = "\n".join(f"> {line}".rstrip() for line in places["verdict"].splitlines())
        rewrite(PAGE, shown)
        figures = DOCS / "tutorial"
        figures.mkdir(exist_ok=True)
        for model in ("first", "second"):
            shutil.copy(folder / f"{model}.png", figures)
        first_picture = re.search('base64,([^"]*)', (folder / "first/report/index.html").read_text())
        (figures / "report.png").write_bytes(base64.b64decode(first_picture[1]))


if __name__ == "__main__":
    main()
