"""clbart's command line, which stands still after logging a line that matches a file's pattern.

A chain may end within a second, so a test that only watched the log could come too late.
"""

import re
import sys
import time
from pathlib import Path

from clbart._cli.main import main
from clbart._terminal.console import Console

pattern, log = Path(sys.argv.pop(1)), Console.log


def log_and_pause(console, message):
    log(console, message)
    while re.search(pattern.read_text(), message):
        time.sleep(0.02)


Console.log = log_and_pause
sys.exit(main())
