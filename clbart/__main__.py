"""``python -m clbart``."""

from clbart._cli.main import main

raise SystemExit(main())
