"""Ending a child's whole process group even if this process is killed."""

import subprocess
from contextlib import suppress

# It reads the group to watch, or a blank for none. The pipe closes when this process ends in any way.
_SCRIPT = """
trap '' HUP INT TERM USR1
while read -r line; do group=$line; done
[ -z "$group" ] || kill -s KILL -- "-$group"
"""


class Guard:
    def __init__(self) -> None:
        self._shell: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Before the child, so that no time passes between its start and `watch`."""
        self._shell = self._shell or subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def watch(self, leader: int | None) -> None:
        if self._shell and self._shell.stdin:
            with suppress(BrokenPipeError):
                self._shell.stdin.write(f"{leader or ''}\n".encode())

    def close(self) -> None:
        if self._shell:
            self._shell.kill()
            self._shell.communicate()
            self._shell = None
