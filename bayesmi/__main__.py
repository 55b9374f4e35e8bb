"""``python -m bayesmi``."""

import sys

from bayesmi.cli import main

if __name__ == "__main__":
    sys.exit(main())
