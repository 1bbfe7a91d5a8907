"""A private Ray on loopback, for the length of one command. It needs a tested release."""

import contextlib
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from clbart._base.errors import RunError, counted
from clbart._workers import driver, internals, node

STARTS = 3


@contextlib.contextmanager
def confined() -> Iterator[Path]:
    """Keep any Ray that is started in the block to this machine, and yield its scratch folder."""
    token = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_AUTH_TOKEN_PATH": None}
    with (
        node.scratch_folder() as scratch,
        driver.configured(node.settings(scratch) | token, finds_address=False),
        internals.bare_nodes(),
    ):
        yield scratch


def _start(scratch: Path, workers: int, memory: int, warn: Callable[[str], None]) -> None:
    root = Path(__file__).parents[2]  # Workers must find the driver's clbart, installed or not.
    path = [] if root.name.endswith("-packages") else [str(root)]
    for attempt in range(1, STARTS + 1):
        try:
            with node.children_deaf_to_sigterm():
                internals.start_alone(workers, memory, path)
            return
        except Exception as error:  # Ray raises many kinds.
            node.shut_down(scratch)
            cause = str(error).strip().rstrip(".")
            if attempt == STARTS:
                raise driver.ClusterError(f"Ray failed to start {STARTS} times: {cause}.") from None
            warn(f"Ray did not start: {cause}. Trying again.")


def _post_mortem(scratch: Path) -> str:
    """Keep Ray's logs, and say what they and the machine suggest."""
    found, load, cores = [], psutil.getloadavg()[0], psutil.cpu_count() or 1
    if load > 2 * cores:
        found.append(
            f"This machine is very busy, with a load of {load:.0f} on {counted(cores, 'core')}: "
            "try again when it is quieter."
        )
    sessions = sorted(scratch.glob("ray/session_2*/logs"))
    if not sessions:
        return " ".join(found)
    with contextlib.suppress(OSError):
        paths = sorted([*sessions[-1].glob("raylet.*"), *sessions[-1].glob("gcs_server.*")])
        text = "\n".join(path.read_text("utf-8", "replace") for path in paths)
        if fatal := re.search(
            r"^\[\S+ \S+ [CE] .*?:\d+: +(?:.*Check failed: )?(.{1,300})", text, re.MULTILINE
        ):
            found.append(f'Ray logged "{fatal[1].strip()}".')
        kept = Path(tempfile.mkdtemp(prefix="clbart-ray-logs-"))
        for logs in sessions:
            shutil.copytree(logs, kept / logs.parent.name)
        found.append(f"Its logs are kept in {kept}")
    return " ".join(found)


@contextlib.contextmanager
def embedded(workers: int, memory: int, warn: Callable[[str], None]) -> Iterator[None]:
    """Run a private Ray for so many workers, of so many bytes each."""
    with confined() as scratch:
        try:
            _start(scratch, workers, memory, warn)
            yield
        except driver.ClusterError as error:
            raise RunError(f"{error} {_post_mortem(scratch)}".strip()) from None
        finally:
            node.shut_down(scratch)
