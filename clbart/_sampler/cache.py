"""Where compiled code is kept, so that nothing is loaded that another user could have written.

To load compiled code is to run it, and ``NUMBA_CACHE_DIR`` is often a folder that all can write to.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import uuid
from pathlib import Path

import platformdirs

CACHE_VARIABLE = "CLBART_CACHE_DIR"

_PACKAGES_OWN = Path(__file__).with_name("__pycache__")
_CHECKSUM_BYTES = 32
_OTHERS_WRITE, _OTHERS_ENTER = stat.S_IWGRP | stat.S_IWOTH, stat.S_IXGRP | stat.S_IXOTH
# Windows has no such owners and modes. There a user's own folders are closed to others by default.
_HAS_OWNERS = sys.platform != "win32"


@functools.cache
def source_digest() -> str:
    """Identify the sampler's source code, any of which may be compiled into a kernel."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("[!.]*.py")):  # macOS leaves ._ files on shares.
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


def _roots() -> list[Path]:
    """List the places for compiled code, the most wanted first."""
    numbas = os.environ.get("NUMBA_CACHE_DIR") if _HAS_OWNERS else None
    roots = [os.environ.get(CACHE_VARIABLE) or numbas, platformdirs.user_cache_dir("clbart")]
    return [Path(os.path.realpath(os.path.expanduser(x))) for x in [*roots, _PACKAGES_OWN] if x]


def _has_trusted_owner(status: os.stat_result) -> bool:
    return status.st_uid in (os.geteuid(), 0)


def _only_we_can_write(status: os.stat_result) -> bool:
    """Say whether no other user, the administrator apart, can write to a file or folder."""
    return not _HAS_OWNERS or (_has_trusted_owner(status) and not status.st_mode & _OTHERS_WRITE)


def _make(folder: Path, mode: int) -> bool:
    """Create a folder if need be, and say whether we can write there and nobody else can."""
    try:
        if not folder.parent.exists():
            _make(folder.parent, 0o755)
        folder.mkdir(mode, exist_ok=True)
        probe = folder / uuid.uuid4().hex
        probe.touch()
        probe.unlink()
        return _only_we_can_write(folder.lstat())
    except OSError:
        return False


def writable_folder() -> Path | None:
    """Return the folder that `save` would write to, if there is any."""
    folders = (root / source_digest() for root in _roots())
    return next((folder for folder in folders if _make(folder, 0o755)), None)


def _folders_to_read() -> list[Path]:
    """List the folders down to the one that is written to. An image may have filled the others."""
    folders, written = [root / source_digest() for root in _roots()], writable_folder()
    return folders[: folders.index(written) + 1] if written else folders


def _checksum(name: str, payload: bytes) -> bytes:
    """Hash compiled code with its source's digest and its name, which others may change."""
    return hashlib.sha256((source_digest() + name).encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    """Return a file's payload, if it is whole and nobody else could have written it."""
    # A link may lead to any file of ours, and a pipe would keep us waiting.
    wary = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    try:
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | wary)) as file:
            status = os.fstat(file.fileno())  # of what was opened, whatever has its name by now
            if not (stat.S_ISREG(status.st_mode) and _only_we_can_write(status)):
                return None
            checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    return payload if checksum == _checksum(path.name, payload) else None


def load(name: str) -> bytes | None:
    """Return what was saved under a name, if there is a sound copy."""
    return next(filter(None, (_read(folder / name) for folder in _folders_to_read())), None)


def has_any(prefix: str) -> bool:
    """Say whether there is a sound file whose name begins so."""
    return any(_read(path) for folder in _folders_to_read() for path in folder.glob(f"{prefix}*"))


def save(name: str, payload: bytes) -> None:
    """Keep some compiled code. With nowhere to write, each process compiles for itself."""
    if folder := writable_folder():
        partial = folder / uuid.uuid4().hex
        try:
            partial.touch(0o644, exist_ok=False)
            partial.write_bytes(_checksum(name, payload) + payload)
            partial.replace(folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()


def _is_out_of_reach(folder: Path) -> bool:
    """Say whether no other user can enter a folder, or put another in its place."""
    for each in [*reversed(folder.parents), folder]:
        status = each.lstat()
        is_sticky = status.st_mode & stat.S_ISVTX  # In /tmp, only its owner can rename a thing.
        if not (_only_we_can_write(status) or (is_sticky and _has_trusted_owner(status))):
            return False
        if not status.st_mode & _OTHERS_ENTER:
            return True
    return False


def closed_folder(name: str) -> Path | None:
    """Return a folder for a cache that does not check its files, as numba's own does not."""
    folders = (root / f"{source_digest()}-{name}" for root in _roots())
    usable = (x for x in folders if _make(x, 0o700) and (not _HAS_OWNERS or _is_out_of_reach(x)))
    return next(usable, None)
