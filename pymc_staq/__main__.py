"""``python -m pymc_staq``."""

import sys

from pymc_staq.cli import main

if __name__ == "__main__":
    sys.exit(main())
