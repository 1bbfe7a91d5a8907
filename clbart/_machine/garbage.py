"""Python's search for cyclic garbage, in the processes that are wholly ours."""

import atexit
import gc


def collect_seldom() -> None:
    """Spare the seconds that go on searching again and again among large libraries' objects."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
