"""`python -m roslam_eqf_ros` is `roslam-eqf`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
