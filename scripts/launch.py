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
_PRINT_VERSION = "import sys; print(*sys.version_info[:2])"


def obstacle(version: "tuple[int, ...]", system: str, machine: str) -> str:
    """Say why clbart cannot be installed, if that is known beforehand."""
    if version < (3, 11):
        return f"clbart needs Python 3.11 to 3.14, and this is {version[0]}.{version[1]}."
    if version >= (3, 15):
        return (
            f"Ray, which clbart runs on, has no wheels for Python {version[0]}.{version[1]}. "
            "Install a Python from 3.11 to 3.14, and run this with it, as in: "
            f"{'py -3.14' if system.startswith('win') else 'python3.14'} scripts/launch.py ..."
        )
    if system == "win-arm64":
        return "Ray has no wheels for Windows on ARM. Use Linux under WSL."
    if system.startswith("macosx") and machine == "x86_64":
        return (
            "Ray has no wheels for Intel Macs. Use Linux in a container; "
            "or, on Apple silicon, a Python built for it."
        )
    return ""


def _version_of(python: str) -> "tuple[int, ...]":
    """Return a Python's major and minor version, or nothing if it does not start."""
    try:
        said = subprocess.check_output([python, "-I", "-S", "-c", _PRINT_VERSION])
    except (OSError, subprocess.CalledProcessError):
        return ()
    return tuple(map(int, said.split()))


def _make_environment(python: str) -> None:
    """Make the environment, unless this version of Python already has."""
    own, present = sys.version_info[:2], _version_of(python)
    system, machine = sysconfig.get_platform(), os.uname().machine if hasattr(os, "uname") else ""
    reason = obstacle(own, system, machine)
    if reason:
        if present and not obstacle(present, system, machine):
            return  # This Python could not replace it, and need not.
        sys.exit(reason)
    if present == own:
        return
    is_stale = (VENV / "pyvenv.cfg").exists()
    if is_stale:
        print(f"{VENV} was made by another Python. Making it again.", file=sys.stderr, flush=True)
    subprocess.check_call([sys.executable, "-m", "venv", *["--clear"] * is_stale, str(VENV)])


def _install(development: bool) -> None:
    python = str(PROGRAMS / ("python.exe" if sys.platform == "win32" else "python"))
    _make_environment(python)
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
