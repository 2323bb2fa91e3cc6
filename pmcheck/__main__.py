"""``python -m pmcheck``."""

import sys

from pmcheck.cli import main

if __name__ == "__main__":
    sys.exit(main())
