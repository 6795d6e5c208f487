"""`[cluster]` on a real SLURM of one node, which the test starts for itself on the loopback interface."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from gpy_mufi import Campaign
from gpy_mufi.campaign import start_cluster
from tests.processes import lines, python, wait_until

pytest.importorskip("dask_jobqueue", reason="needs the dask extra")

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES
"""

CONFIG = """
budget = 5
[inputs]
x = [0, 1]
[fidelities]
h = [0.25, 1]
[cost]
exponents = [2]
[simulator]
command = ["sh", "solve.sh", "{x}", "{h}"]
[cluster]
kind = "slurm"
jobs = 1
cores = 3
memory = "1GB"
walltime = "00:10:00"
log_directory = "logs"
scheduler_options = { host = "127.0.0.1", dashboard_address = "127.0.0.1:0" }
worker_extra_args = ["--host", "127.0.0.1", "--no-dashboard"]
"""

# The first job's solver never ends, so the campaign finishes only if that job is replaced.
SOLVER = """
echo $SLURM_JOB_ID $SLURM_CPUS_PER_TASK ${OMP_NUM_THREADS:-unset} >> ../../../jobs
[ $SLURM_JOB_ID = 1 ] && sleep 600
echo $1
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


@pytest.fixture
def slurm(monkeypatch):
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        pytest.skip("needs SLURM: Debian's slurmctld, slurmd and slurm-client")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, for the sockets' names

        def daemon(*command):
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.terminate)

        (folder / "key").write_bytes(os.urandom(128))
        names = {"host": socket.gethostname().partition(".")[0], "user": getpass.getuser(), "folder": folder}
        (folder / "slurm.conf").write_text(SLURM_CONF.format(ports=[free_port(), free_port()], **names))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = {"socket": "munge", "key-file": "key", "pid-file": "munged.pid", "seed-file": "seed"}
        daemon("munged", "--foreground", "--force", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        wait_until((folder / "munge").exists)
        daemon("slurmctld", "-D", "-i")
        daemon("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: output("sinfo", "-h", "-o", "%t") == "idle")
        stack.callback(output, "scancel", "--partition=main")
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_job_that_reaches_its_walltime_is_replaced(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG)
    (tmp_path / "solve.sh").write_text(SOLVER)
    command = ["-c", "import os, sys, gpy_mufi.cli; del os.environ['OMP_NUM_THREADS']; sys.exit(gpy_mufi.cli.main())"]
    with python(*command, "run", "c.toml", "--out", "out", cwd=tmp_path) as process:
        try:
            wait_until(lambda: lines(tmp_path / "jobs"))
            assert output("squeue", "-h", "-o", "%l") == "10:00"
            subprocess.run(["scontrol", "update", "JobId=1", "EndTime=now+1"], check=True)
            assert process.wait(240) == 0
        finally:
            process.kill()
    assert "JobState=TIMEOUT" in output("scontrol", "show", "job", "1")
    assert set(lines(tmp_path / "jobs")) == {"1 3 unset", "2 3 unset"}
    assert {run.status for run in Campaign.open(tmp_path / "out").runs} == {"done"}
    wait_until(lambda: not output("squeue", "-h"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"kind": "slrum"}, "'slurm'"), ({"memory": "1GB", "waltime": "1"}, "'walltime'"), ({}, "needs the memory")],
)
def test_mistakes_are_named_before_any_job_is_submitted(options, cause):
    with pytest.raises(ValueError, match=cause), start_cluster(**options):
        pass
