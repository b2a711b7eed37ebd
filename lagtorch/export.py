"""python -m lagtorch.export"""

import sys

from lagtorch.cli.export import main

if __name__ == "__main__":
    sys.exit(main())
