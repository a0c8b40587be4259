"""`python -m torchspde`."""

import sys

from torchspde.cli import main

if __name__ == "__main__":
    sys.exit(main())
