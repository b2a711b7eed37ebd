"""python -m lagtorch"""

import sys

from lagtorch.cli.benchmark import main

if __name__ == "__main__":
    sys.exit(main())
