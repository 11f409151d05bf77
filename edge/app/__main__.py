"""The command that the main process runs for each further worker."""

import sys

from edge.app import worker

worker.main(descriptor=int(sys.argv[1]))
