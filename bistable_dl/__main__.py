"""``python -m bistable_dl`` is ``bistable-dl``."""

import sys

from bistable_dl.cli import main

if __name__ == "__main__":
    sys.exit(main())
