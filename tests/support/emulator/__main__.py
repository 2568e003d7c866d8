"""`python -m tests.support.emulator MODULE [ARGUMENTS]` runs a module on the emulated GPU."""

import faulthandler
import runpy
import sys

from tests.support.emulator import install

if __name__ == "__main__":
    sys.argv = sys.argv[1:] or sys.exit(__doc__)
    faulthandler.enable()  # names the Python line if a kernel crashes the process
    install()
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
