"""Hosts of our own: network namespaces on a bridge, each with its own name and shared memory."""

import os
import shlex
import signal
import subprocess
import uuid
from contextlib import ExitStack, contextmanager, suppress

import pytest
from helpers import HPCABC, MPIEXEC, system_tool

NAMES = ("ant", "bee", "cicada")
# In place of ssh. As on Debian, a host's own name leads to loopback.
LOGIN = """#!/bin/sh
[ "$1" = -x ] && shift
host=$1; shift
exec ip netns exec {prefix}-$host unshare --uts --mount sh -c '
    hostname $0 && mount --bind {folder}/$0.hosts /etc/hosts &&
    mount -t tmpfs none /dev/shm && exec sh -c "exec $1"
' "$host" "$*"
"""


def ip(*arguments):
    subprocess.run(["ip", *" ".join(arguments).split()], check=True)


class Hosts:
    def __init__(self, prefix, login):
        self.prefix, self.login = prefix, login

    def start(self, *arguments, ranks=3, env=None):
        launch = [MPIEXEC, "-launcher", "ssh", "-launcher-exec", self.login, "-localhost", "10.77.0.1"]
        words = [*launch, "-hosts", ",".join(NAMES), "-n", ranks, HPCABC, *arguments]
        return subprocess.Popen(
            [self.login, NAMES[0], shlex.join(map(str, words))],
            env=os.environ | {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0"} | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *arguments, **options):
        printed = (running := self.start(*arguments, **options)).communicate(timeout=300)[0]
        assert running.returncode == 0, printed
        return printed

    def processes(self, name):
        return list(
            map(int, subprocess.check_output(["ip", "netns", "pids", f"{self.prefix}-{name}"]).split())
        )

    @contextmanager
    def without(self, name):
        """Its packets vanish, with no word to either side."""
        ip(f"-n {self.prefix} link set {name} nomaster")
        try:
            yield
        finally:
            ip(f"-n {self.prefix} link set {name} master switch")

    def end_all(self):
        for pid in (pid for name in NAMES for pid in self.processes(name)):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


@contextmanager
def running_hosts(folder):
    system_tool("ip")
    prefix = f"hpcabc-{uuid.uuid4().hex[:8]}"
    if subprocess.run(["ip", "netns", "add", prefix], capture_output=True).returncode:
        pytest.skip("this user may not make network namespaces")
    with ExitStack() as stack:
        stack.callback(ip, f"netns delete {prefix}")
        ip(f"-n {prefix} link add switch up type bridge")
        for number, name in enumerate(NAMES, 1):
            own = f"{prefix}-{name}"
            ip(f"netns add {own}")
            stack.callback(ip, f"netns delete {own}")
            ip(f"-n {prefix} link add {name} up master switch type veth peer name eth0 netns {own}")
            ip(f"-n {own} address add 10.77.0.{number}/24 dev eth0")
            for device in ("lo", "eth0"):
                ip(f"-n {own} link set {device} up")
            others = (f"10.77.0.{n} {other}\n" for n, other in enumerate(NAMES, 1) if other != name)
            (folder / f"{name}.hosts").write_text(f"127.0.0.1 localhost\n127.0.1.1 {name}\n{''.join(others)}")
        (login := folder / "login").write_text(LOGIN.format(prefix=prefix, folder=folder))
        login.chmod(0o755)
        hosts = Hosts(prefix, login)
        stack.callback(hosts.end_all)
        yield hosts
