"""The same as ``bistable-dl train``."""

import sys

from bistable_dl.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
