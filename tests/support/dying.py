"""Runs the aosim command, and sends itself a signal at a chosen point.

python -m tests.support.dying SIGNAL PATTERN COUNT ARGUMENTS...

The point is the COUNT-th time that a file is about to take a name that matches PATTERN. Its
contents are first cut in half, as if the signal had come in the middle of the write.
"""

import os
import re
import signal
import sys
from pathlib import Path

from aosim.cli.main import main
from aosim.support import figures

if __name__ == "__main__":
    name, pattern, count, *sys.argv[1:] = sys.argv[1:]
    left = int(count)
    replace = Path.replace

    def replace_or_die(source, target):
        global left
        if re.search(pattern, str(target)) and (left := left - 1) == 0:
            if source.suffix == ".partial" and name == "SIGKILL":
                os.truncate(source, source.stat().st_size // 2)
            os.kill(os.getpid(), getattr(signal, name))
        return replace(source, target)

    Path.replace = replace_or_die
    figures._png = lambda figure: b""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    main()
