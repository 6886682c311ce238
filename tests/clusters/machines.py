"""Hosts and a Slurm cluster in namespaces of their own, so that nothing leaves this machine."""

import os
import shutil
import socket
import subprocess
import sysconfig
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import psutil

from tests.support import require, wait_for

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin", "/sbin"])
UNSHARE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
CAPTURE = {"capture_output": True, "text": True, "timeout": 120}
OPEN_MPI = {  # as root, and on loopback alone
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}

SLURM_CONF = """\
ClusterName=degas
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port=16818 CPUs=8 RealMemory=8000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port=16819 CPUs=8 RealMemory=8000
PartitionName=debug Nodes=n[1-2] Default=YES State=UP DefMemPerCPU=100 GraceTime=300
PartitionName=urgent Nodes=n[1-2] State=UP DefMemPerCPU=100 PriorityTier=2
"""


def installed(*programs):
    return all(shutil.which(program, path=PATH) for program in programs)


@cache
def can_unshare():
    tools = installed("unshare", "nsenter", "ip")
    return tools and subprocess.run([*UNSHARE, "true"], **CAPTURE).returncode == 0


def mpi_environment():
    require(find_spec("mpi4py") and installed("mpiexec"), "mpi4py and mpiexec")
    return {**os.environ, "PATH": PATH, "HYDRA_IFACE": "lo"}


def open_mpi_environment(folder):
    """As after `module load openmpi`: its mpiexec comes first, beside the MPICH wheel."""
    environment = mpi_environment()
    require(installed("mpiexec.openmpi"), "Open MPI (openmpi-bin)")
    (folder / "openmpi").mkdir()
    (folder / "openmpi/mpiexec").symlink_to(shutil.which("mpiexec.openmpi", path=PATH))
    return {**environment, **OPEN_MPI, "PATH": f"{folder / 'openmpi'}{os.pathsep}{PATH}"}


def with_own_shared_memory(*command):
    """MPICH leaves files in /dev/shm when it is killed, and names them after Slurm's job id."""
    own = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec "$@"', "-"]
    return [*(own if can_unshare() else []), *map(str, command)]


def mpiexec(ranks, *command, **options):
    return subprocess.run(
        with_own_shared_memory("mpiexec", "-n", ranks, *command),
        **{**CAPTURE, "env": mpi_environment(), **options},
    )


class Host:
    """Its own network, mounts and processes. Closing it ends all that it runs."""

    def __init__(self):
        require(can_unshare(), "network namespaces (root, iproute2 and util-linux)")
        self.environment = {
            k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SB"))
        }
        self.environment["PATH"] = PATH
        boot = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && read -r _"
        self.holder = subprocess.Popen(
            [*UNSHARE, "sh", "-c", boot],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self.environment,
        )
        assert self.holder.stdout.readline() == b"up\n"
        self.started = []

    def start(self, *command, cwd="/", **options):
        pid = self.holder.pid
        enter = [
            "nsenter",
            f"-t{pid}",
            "--net",
            "--mount",
            f"--pid=/proc/{pid}/ns/pid_for_children",
        ]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen(
            [*enter, "env", f"--chdir={cwd}", *map(str, command)],
            **{"env": self.environment, "stdin": subprocess.DEVNULL, **streams, **options},
        )
        self.started.append(process)
        return process

    def run(self, *command, status=0, **options):
        """Standard output, or standard error if a failure is expected."""
        process = self.start(*command, **options)
        out, err = process.communicate(timeout=120)
        assert process.returncode == status, err
        return err if status else out.strip()

    def wire(self, other, name, own_address, other_address):
        # From outside the process namespace, where the other's id means something.
        cable = f"ip link add {name} type veth peer name {name} netns {other.holder.pid}"
        enter = ["nsenter", f"-t{self.holder.pid}", "--net"]
        subprocess.run([*enter, *cable.split()], env=self.environment, check=True)
        for host, address in (self, own_address), (other, other_address):
            host.run("ip", "address", "add", f"{address}/24", "dev", name)
            host.run("ip", "link", "set", name, "up")

    def hide(self, folder):
        self.run("mount", "-t", "tmpfs", "tmpfs", folder)

    def close(self):
        self.holder.communicate(timeout=60)
        for process in self.started:
            if process.returncode is None:
                process.communicate(timeout=60)


class Slurm(Host):
    """A real slurmctld, and a slurmd for each of the nodes n1 and n2."""

    def __init__(self, folder):
        require(installed("slurmctld", "slurmd", "sbatch", "munged"), "Slurm and munge")
        super().__init__()
        self.folder = folder

    def boot(self):
        folder, quiet = self.folder, {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for name in ("state", "spool/n1", "spool/n2"):
            (folder / name).mkdir(parents=True)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, folder=folder))
        self.environment["SLURM_CONF"] = str(folder / "slurm.conf")
        own_files = [
            f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")
        ]
        self.start("munged", "-F", "--force", f"--socket={folder}/munge.sock", *own_files, **quiet)
        wait_for((folder / "munge.sock").exists)
        self.start("slurmctld", "-D", "-c", **quiet)
        for node in ("n1", "n2"):
            self.start(*with_own_shared_memory("slurmd", "-D", "-c", "-N", node), **quiet)
        wait_for(lambda: self.run("sinfo", "-h", "-p", "debug", "-o", "%D %t") == "2 idle")

    def sbatch(self, *arguments, cwd):
        return self.run("sbatch", "--parsable", *arguments, cwd=cwd)

    def states(self, job):
        return set(self.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%T").split())

    def wait(self, job, seconds=150):
        """The states in which the job, or the jobs of the array, ended."""
        busy = {"PENDING", "RUNNING", "COMPLETING", "CONFIGURING"}
        wait_for(lambda: not self.states(job) & busy, seconds)
        return self.states(job)

    def preempt(self):
        """Ask for every core with priority. Returns that job, which ends as soon as it starts."""
        everything = ["--partition=urgent", "--nodes=2", "--ntasks=16", "--output=/dev/null"]
        return self.sbatch(*everything, "--wrap=true", cwd="/")

    def restart_now(self, job):
        """Wait until the job is back in the queue, and spare it most of the two minutes there.

        Not all: a node refuses a job in the very second in which it was revoked, and a step that
        is still ending removes the sockets of its successor.
        """
        wait_for(lambda: self.states(job) == {"PENDING"})
        wait_for(lambda: not any(f"slurmstepd: [{job}." in name for name in self._titles()))
        self.run("scontrol", "update", f"job={job}", "StartTime=now+2")

    def _titles(self):
        for process in psutil.Process(self.holder.pid).children(recursive=True):
            with suppress(psutil.Error):
                yield " ".join(process.cmdline())
