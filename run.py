"""Run the demo, the tests or a script in an environment of the project's own, made on first use.

python run.py demo [FOLDER]
python run.py test [PYTEST ARGUMENTS]
python run.py scripts/NAME.py [ARGUMENTS]
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(group: str | None) -> None:
    """The package, and a dependency group; again only when pyproject.toml has changed."""
    project, stamp = (ROOT / "pyproject.toml").read_text(), ENVIRONMENT / f"installed-{group or 'package'}"
    if stamp.exists() and stamp.read_text() == project:
        return
    print(f"Installing into {ENVIRONMENT}", flush=True)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    extra = tomllib.loads(project)["dependency-groups"][group] if group else []
    if status := subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", ROOT, *extra]):
        sys.exit(status)
    stamp.write_text(project)


def main(task: str = "", *arguments: str) -> int:
    if task == "demo":
        install(None)
        return subprocess.call([PYTHON, "-m", "dgm_tomo", "demo", *arguments])
    if task == "test":
        install("test")
        workers = "-n", "auto", "--dist", "worksteal"  # neighbouring tests then share their cached scans
        return subprocess.call([PYTHON, "-m", "pytest", *workers, *arguments], cwd=ROOT)
    if task.endswith(".py"):
        install("peers")
        return subprocess.call([PYTHON, task, *arguments])
    print(__doc__, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
