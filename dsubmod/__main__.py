"""``python -m dsubmod``: the same as the ``dsubmod`` command."""

import sys

from dsubmod.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
