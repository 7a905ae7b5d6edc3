import sys

from rfpjax.cli import main

sys.exit(main())
