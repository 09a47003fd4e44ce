"""The entry point of `python -m rcpca`."""

import sys

from rcpca.cli import main

if __name__ == "__main__":
    sys.exit(main())
