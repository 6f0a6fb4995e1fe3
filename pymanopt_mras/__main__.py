"""``python -m pymanopt_mras`` is the ``mras`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
