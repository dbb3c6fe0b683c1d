"""Run a module of these tests on another jaxpur, as `pip install --no-deps --target FOLDER` leaves it."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_with(folder, module, *arguments):
    """`python -m module arguments`, where `import jaxpur` finds the package in `folder`."""
    if not Path(folder, "jaxpur", "__init__.py").exists():
        sys.exit(f"{folder} holds no jaxpur; put one there with pip install --no-deps --target")
    # Without -P, the working directory would come first.
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    path = os.pathsep.join([str(Path(folder).resolve()), str(ROOT)])
    subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)
