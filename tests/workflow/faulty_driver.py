"""Runs `dsubmod run`, with a fault just before its nth change to the project's folder.

Usage: faulty_driver.py WORKFLOW FAULT N. FAULT is a signal's name, or ENOSPC for a disk that is
full from then on. Each change is printed, so a run with N = -1 lists the moments to choose from.
"""

import errno
import itertools
import os
import signal
import sys

from dsubmod.cli.main import main

if __name__ == "__main__":
    workflow, fault, moment = sys.argv[1], sys.argv[2], int(sys.argv[3])
    project, changes = os.path.dirname(workflow), itertools.count()

    def watch(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if not writes and event not in ("os.rename", "shutil.rmtree"):
            return
        path = str(arguments[1 if event == "os.rename" else 0])
        if not path.startswith(project):
            return
        number = next(changes)
        os.write(1, f"change {event} {path}\n".encode())
        if fault == "ENOSPC":
            if writes and number >= moment:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)
        elif number == moment:
            os.kill(os.getpid(), signal.Signals[fault])

    sys.addaudithook(watch)
    sys.exit(main(["run", workflow]))
