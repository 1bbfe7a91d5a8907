"""Run a command in this checkout's virtual environment, creating or updating that first.

    python scripts/launch.py clbart run
    python scripts/launch.py pytest

It needs only the standard library, and is the same in every shell.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if sys.platform == "win32" else "bin")
_FOR_DEVELOPMENT = ("pytest", "ruff", "mypy", "lint-imports", "sphinx-build")


def obstacle(version: "tuple[int, ...]", system: str, machine: str) -> str:
    """Say why clbart cannot be installed, if that is known beforehand."""
    if version < (3, 11):
        return f"clbart needs Python 3.11 or later, and this is {version[0]}.{version[1]}."
    if system == "win-arm64":
        return "Ray has no wheels for Windows on ARM. Use Linux under WSL."
    if system.startswith("macosx") and machine == "x86_64":
        return (
            "Ray has no wheels for Intel Macs. Use Linux in a container; "
            "or, on Apple silicon, a Python built for it."
        )
    return ""


def _install(development: bool) -> None:
    python = str(PROGRAMS / ("python.exe" if sys.platform == "win32" else "python"))
    if not os.path.exists(python):
        machine = os.uname().machine if hasattr(os, "uname") else ""
        if reason := obstacle(sys.version_info[:2], sysconfig.get_platform(), machine):
            sys.exit(reason)
        subprocess.check_call([sys.executable, "-m", "venv", str(VENV)])
    stamp = VENV / ("installed-for-development" if development else "installed")
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing clbart into {VENV}", file=sys.stderr, flush=True)
    pip = [python, "-m", "pip", "install", "--quiet"]
    package = ["--editable", f"{ROOT}[tested,test,lint]" if development else f"{ROOT}[tested]"]
    own = shutil.which("uv")
    uv = [own] if own else [python, "-m", "uv"]
    uv += ["pip", "install", "--quiet", "--compile-bytecode", "--python", python]
    # uv takes seconds where pip takes minutes, but it reads none of pip's settings.
    if (not own and subprocess.call([*pip, "uv"])) or subprocess.call([*uv, *package]):
        print("uv could not install it. Trying pip, which is slower.", file=sys.stderr, flush=True)
        subprocess.check_call([*pip, *package])
    stamp.write_bytes(wanted)


def main(words: "list[str]") -> int:
    """Run the command, and return its exit status."""
    if not words:
        sys.exit(__doc__)
    try:
        _install(words[0] in _FOR_DEVELOPMENT)
    except subprocess.CalledProcessError as error:
        return error.returncode
    path = os.pathsep.join([str(PROGRAMS), *os.get_exec_path()])
    program = shutil.which(words[0], path=path)
    if program is None:
        sys.exit(f"There is no command '{words[0]}' in {PROGRAMS}.")
    if words[0] != "clbart":  # It must see the user's own PATH, to print commands that work there.
        os.environ["PATH"] = path
    if sys.platform != "win32":
        os.execv(program, [program, *words[1:]])
    signal.signal(signal.SIGINT, lambda *_: None)  # The command hears Ctrl-C too, and has to save.
    return subprocess.call([program, *words[1:]])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
