"""``python -m clbart``."""

from clbart._cli import main

raise SystemExit(main())
