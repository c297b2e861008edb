"""Redraw the manual's pictures by running the samples that save them.

    python docs/make_pictures.py

The paper's pictures come from ``python benchmarks/paper.py --images docs/images``.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = ("tutorial", "pictures")


def redraw(page: str) -> None:
    """Run a page's samples, and keep each NAME.png that they save as images/PAGE_NAME.png."""
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL))
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MPLBACKEND": "Agg"}
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
        for picture in Path(folder).glob("*.png"):
            shutil.copyfile(picture, DOCS / "images" / f"{page}_{picture.name}")


if __name__ == "__main__":
    for name in PAGES:
        redraw(name)
