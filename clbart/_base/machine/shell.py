"""Commands that we print, written so that they can be pasted into the user's shell."""

import importlib.util
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path


def _quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    # Only double quotes serve in both cmd and PowerShell. A backslash before one would escape it.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + (m[2] and '\\"'), word) + '"'


def _program() -> str:
    """Name this installation's command, by its path if its environment is not activated."""
    installed, found = (
        shutil.which("clbart", path=sysconfig.get_path("scripts")),
        shutil.which("clbart"),
    )
    if installed is None or (found and Path(found).samefile(installed)):
        return "clbart"
    path = Path(installed)
    if Path.cwd() in path.parent.parents:
        path = path.relative_to(Path.cwd())
    word = _quoted(str(path))
    return "clbart" if word.startswith('"') else word  # PowerShell would only echo that.


def command(*arguments: str) -> str:
    """Write a clbart command."""
    return " ".join([_program(), *map(_quoted, arguments)])


def pip_install(*requirements: str) -> str:
    """Write the command that installs packages into this environment, activated or not."""
    python, wanted = _quoted(sys.executable), " ".join(map(_quoted, requirements))
    if importlib.util.find_spec("pip") is None:  # uv makes its environments without pip.
        return f"uv pip install --python {python} {wanted}"
    return f"{python} -m pip install {wanted}"
