"""python -m lagtorch"""

import sys

from lagtorch.cli.interrupt import INTERRUPTED, leave

if __name__ == "__main__":
    try:
        from lagtorch.cli.benchmark import main

        leave(main())
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
