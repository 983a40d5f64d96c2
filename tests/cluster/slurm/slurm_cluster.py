"""A private two-node Slurm on loopback, which binds ranks to cores as real sites do."""

import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from helpers import BIN, system_tool, wait_for

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=200
MaxArraySize=51
GresTypes=gpu
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
MpiDefault=none
ReturnToService=2
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/slurmctld.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/tmp-%n
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmdLogFile={folder}/slurmd-%n.log
NodeName=DEFAULT CPUs=2 Sockets=1 CoresPerSocket=2 ThreadsPerCore=1 RealMemory=2000
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]}
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} Gres=gpu:1
PartitionName=main Nodes=n1,n2 Default=YES State=UP
PartitionName=short Nodes=n1,n2 MaxTime=30 MaxNodes=1 MaxMemPerNode=1000 State=UP
PartitionName=single Nodes=n1 Hidden=YES State=UP
"""


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


class Slurm:
    def __init__(self, configuration):
        self.env = {
            "SLURM_CONF": str(configuration),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            # Ranks listen on loopback alone.
            "UCX_NET_DEVICES": "lo",
            "FI_SOCKETS_IFACE": "lo",
        }

    def __call__(self, *arguments, cwd=None, check=True, env=None):
        done = subprocess.run(
            list(map(str, arguments)),
            env=os.environ | self.env | (env or {}),
            stdin=subprocess.DEVNULL,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip() if check else done

    def submit(self, *arguments, cwd):
        return self("sbatch", "--parsable", *arguments, cwd=cwd)

    def field(self, job, name):
        return next(
            word for word in self("scontrol", "show", "job", job).split() if word.startswith(f"{name}=")
        ).split("=")[1]

    def drain(self):
        wait_for(lambda: not self("sleep", 0.3) and not self("squeue", "--noheader"), 250)


@contextmanager
def running_slurm():
    munged, slurmctld, slurmd = map(system_tool, ("munged", "slurmctld", "slurmd"))
    if os.geteuid():
        system_tool(why="a private Slurm needs root")
    with ExitStack() as stack:
        folder = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True))
        )
        folder.chmod(0o755)
        (key := folder / "munge.key").write_bytes(os.urandom(128))
        key.chmod(0o600)
        (configuration := folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder, ports=free_ports(3))
        )
        (folder / "gres.conf").write_text("NodeName=n2 Name=gpu File=/dev/null\n")  # any device will do
        slurm = Slurm(configuration)

        def daemon(*arguments):
            process = subprocess.Popen(
                arguments, env=os.environ | slurm.env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.terminate)

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        daemon(munged, "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, 20)
        daemon(slurmctld, "-D")
        for node in ("n1", "n2"):
            (folder / f"tmp-{node}").mkdir()  # pmix needs one for each node
            daemon(slurmd, "-D", "-N", node)
        states = "sinfo", "--noheader", "--partition=main", "--format=%D %t"
        wait_for(lambda: slurm(*states, check=False).stdout.strip() == "2 idle", 60)
        try:
            yield slurm
        finally:
            slurm("scancel", "--user=root")
            slurm.drain()
