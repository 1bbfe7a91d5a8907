"""clbart's command line, which stands still after logging a line that matches a file's pattern.

A chain may end within a second, so a test that only watched the log could come too late.
It draws no figure, which would be half of a small run's time.
"""

import re
import sys
import time
from pathlib import Path

from clbart._base.console import Console
from clbart._cli.main import main

pattern, log = Path(sys.argv.pop(1)), Console.log


def log_and_pause(console, message):
    log(console, message)
    if message.startswith("Computing WAIC"):
        from clbart._report import pictures

        pictures.draw_all = lambda *_: pictures.Pictures({}, {})
    while re.search(pattern.read_text(), message):
        time.sleep(0.02)


Console.log = log_and_pause
sys.exit(main())
