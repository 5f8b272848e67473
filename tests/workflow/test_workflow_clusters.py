"""Workflows on a TLS scheduler, on a real Slurm, and on stand-ins for the other batch systems."""

import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster, Security
from workflow_helpers import (
    DSUBMOD,
    PARTITIONED,
    WORKFLOWS,
    column,
    project,
    read_manifest,
    wait_for,
    with_dsubmod_on_path,
)

import dsubmod
from dsubmod.cli.main import main

N_ITEMS = 3000
LOOPBACK = {
    "processes": False,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
BATCH_JOB = """
[cluster]
type = "{}"
cores = 1
memory = "2GB"
walltime = "00:10:00"
interface = "lo"
worker_timeout = 120
"""


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    flow = project(tmp_path_factory.mktemp("threads"), PARTITIONED, N_ITEMS)
    dsubmod.run_workflow(flow)
    return column(flow.parent / "picks.csv")


def test_a_scheduler_that_requires_tls(tmp_path, expected, capsys):
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    (tmp_path / "stranger.pem").write_text(
        (stranger := Security.temporary()).tls_client_key + stranger.tls_client_cert
    )
    with LocalCluster(n_workers=1, protocol="tls", security=security, **LOOPBACK) as cluster:
        address = cluster.scheduler_address
        assert address.startswith("tls://")
        table = f'{PARTITIONED}[cluster]\ntype = "scheduler"\naddress = "{address}"\n'
        trust = 'tls_ca_file = "cert.pem"\n'
        for refused in ("", trust + 'tls_cert = "stranger.pem"'):
            flow = project(tmp_path, f"{table}worker_timeout = 1\n{refused}", N_ITEMS)
            assert main(["run", str(flow)]) == 4
            assert "check the address and the TLS settings" in capsys.readouterr().err
        flow.write_text(f'{table}{trust}tls_cert = "cert.pem"\ntls_key = "key.pem"')
        assert main(["run", str(flow)]) == 0
        assert cluster.workers[0].state.executed_count > 0
    assert column(tmp_path / "picks.csv") == expected


def test_no_worker_is_an_error_and_a_late_one_is_not(tmp_path, expected, capsys):
    table = '[cluster]\ntype = "scheduler"\nscheduler_file = "scheduler.json"\nworker_timeout = '
    flow = project(tmp_path, f"{PARTITIONED}{table}1", N_ITEMS)
    with LocalCluster(n_workers=0, protocol="tcp", **LOOPBACK) as cluster:
        (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        assert main(["run", str(flow)]) == 4
        assert "no worker for 1 s" in capsys.readouterr().err
        assert "no worker for 1 s" in read_manifest(flow)["error"]
        flow.write_text(f"{PARTITIONED}{table}120")
        cluster.adapt(minimum=0, maximum=1, interval="700ms", wait_count=1000)
        assert main(["run", str(flow)]) == 0
    assert column(tmp_path / "picks.csv") == expected


# Stands in for qsub and bsub: keeps the script, runs it, and answers with its process id.
SUBMIT = """#!/bin/bash
cat "${1:-/dev/stdin}" > "$(dirname "$0")/job.sh"
setsid bash "$(dirname "$0")/job.sh" >/dev/null 2>&1 </dev/null &
echo $!
"""
CANCEL = '#!/bin/bash\ntouch "$(dirname "$0")/cancelled"\nkill -KILL -- "-$1"\n'


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need Linux's setsid and lo")
@pytest.mark.parametrize(
    ("system", "directives"),
    [
        ("pbs", ["#PBS -q night", "#PBS -A lab", "#PBS -l walltime=00:10:00"]),
        ("sge", ["#$ -q night", "#$ -P lab", "#$ -l h_rt=00:10:00"]),
        ("lsf", ["#BSUB -q night", '#BSUB -P "lab"', "#BSUB -W 0:10"]),
    ],
)
def test_other_batch_systems(system, directives, tmp_path, expected, monkeypatch):
    scripts = {"qsub": SUBMIT, "bsub": SUBMIT, "qdel": CANCEL, "bkill": CANCEL}
    scripts["qsub"] = SUBMIT.replace('cat "', '[[ $1 == -terse ]] && shift\ncat "')
    scripts["lsid"] = "#!/bin/sh\necho IBM Spectrum LSF 10.1.0.0\n"
    for name, script in scripts.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    text = f'{PARTITIONED}{BATCH_JOB.format(system)}queue = "night"\naccount = "lab"'
    dsubmod.run_workflow(project(tmp_path, text, N_ITEMS))
    assert column(tmp_path / "picks.csv") == expected
    script = (tmp_path / "job.sh").read_text()
    assert set(directives) <= set(script.splitlines())
    assert "tls://127.0.0.1" in script
    assert (tmp_path / "cancelled").exists()


SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=main Nodes=localhost Default=YES State=UP
"""
# Slurm cannot resolve localhost unless some address other than 127.0.0.1 exists.
START_SLURM = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo
hostname localhost
mkdir state spool
slurmctld -D &
slurmd -D &
touch started
wait
"""
# This Slurm has no authentication, so it gets a network of its own; and its own process ids, so
# that every daemon and job ends with it.
UNSHARE = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]


class Slurm:
    """Runs commands on the test's one-node cluster."""

    def __init__(self, first_process, environment):
        self._enter = ["nsenter", f"--target={first_process}", "--net", "--uts", "--pid", "--mount"]
        self._environment = environment

    def start(self, *command, cwd="/"):
        return subprocess.Popen(
            [*self._enter, f"--wd={cwd}", *map(str, command)],
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def output(self, *command, cwd="/"):
        return self.start(*command, cwd=cwd).communicate(timeout=300)[0]

    def worker_jobs(self):
        return self.output("squeue", "-h", "-n", "dsubmod-worker", "-t", "PD,R", "-o", "%i").split()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    give_up = pytest.fail if os.environ.get("DSUBMOD_REQUIRE_SLURM") else pytest.skip
    environment = with_dsubmod_on_path("/usr/sbin")
    for program in ("slurmctld", "slurmd", "sbatch", "ip", "unshare", "nsenter"):
        if not shutil.which(program, path=environment["PATH"]):
            give_up(f"no {program}: apt-get install slurmctld slurmd slurm-client iproute2")
    if subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        give_up("the test's Slurm runs in namespaces of its own, which needs root")

    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder))
    environment["SLURM_CONF"] = str(folder / "slurm.conf")
    with open(folder / "daemons.log", "w") as log:
        command = [*UNSHARE, "bash", "-e", "-c", START_SLURM]
        node = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        wait_for((folder / "started").exists)
        slurm = Slurm(psutil.Process(node.pid).children()[0].pid, environment)
        wait_for(lambda: slurm.output("sinfo", "-h", "-o", "%t").strip() == "idle")
        yield slurm
    finally:
        node.kill()
        node.wait()


class TestSlurm:
    def test_the_sbatch_template_drives_worker_jobs(self, slurm, tmp_path, expected):
        flow = project(tmp_path, f"{PARTITIONED}{BATCH_JOB.format('slurm')}max_jobs = 2", N_ITEMS)
        template = WORKFLOWS / "schedulers/run.sbatch"
        job = slurm.output("sbatch", "--parsable", template, flow.name, cwd=tmp_path).strip()
        wait_for(lambda: not slurm.output("squeue", "-h", "-j", job), seconds=300)
        log = (tmp_path / f"dsubmod-{job}.log").read_text()
        assert "ExitCode=0:0" in slurm.output("scontrol", "show", "job", job), log
        assert column(tmp_path / "picks.csv") == expected
        (worker_log, *_) = sorted((tmp_path / "flow.run/jobs").glob("*.err"))
        assert "Registered to:" in worker_log.read_text()
        assert slurm.worker_jobs() == []

    def test_a_pre_empted_job_is_replaced(self, slurm, tmp_path, expected):
        # The first job's worker has Slurm cancel that job as soon as it is given work.
        (tmp_path / "preempt.py").write_text(
            "import os, subprocess, time, distributed\n"
            "class Preempt(distributed.WorkerPlugin):\n"
            "    def transition(self, key, start, finish, **kwargs):\n"
            f"        if 'nominate' in str(key) and not os.path.exists('{tmp_path}/preempted'):\n"
            f"            open('{tmp_path}/preempted', 'x').close()\n"
            "            subprocess.run(['scancel', os.environ['SLURM_JOB_ID']])\n"
            "            time.sleep(60)\n"
            "async def dask_setup(worker):\n"
            "    await worker.plugin_add(Preempt())\n"
        )
        preload = f"export DASK_DISTRIBUTED__WORKER__PRELOAD='[\"{tmp_path}/preempt.py\"]'"
        text = f"{PARTITIONED}{BATCH_JOB.format('slurm')}prologue = [{json.dumps(preload)}]"
        quickly = "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT=1s"
        log = slurm.output("env", quickly, *DSUBMOD, "run", project(tmp_path, text, N_ITEMS))
        assert "succeeded" in log and "Traceback" not in log, log
        assert (tmp_path / "preempted").exists()
        assert len(list((tmp_path / "flow.run/jobs").glob("*.err"))) == 2
        assert column(tmp_path / "picks.csv") == expected

    def test_sigterm_cancels_the_queued_jobs(self, slurm, tmp_path):
        held = 'min_jobs = 2\ndirectives = ["--hold"]'
        flow = project(tmp_path, PARTITIONED + BATCH_JOB.format("slurm") + held)
        driver = slurm.start(*DSUBMOD, "run", flow)
        wait_for(lambda: len(slurm.worker_jobs()) == 2)
        psutil.Process(driver.pid).children()[0].send_signal(signal.SIGTERM)
        log = driver.communicate(timeout=120)[0]
        assert driver.returncode == 143 and "Traceback" not in log, log
        assert slurm.worker_jobs() == []

    def test_a_refused_job_is_reported_at_once(self, slurm, tmp_path):
        flow = project(tmp_path, f'{PARTITIONED}{BATCH_JOB.format("slurm")}queue = "absent"')
        driver = slurm.start(*DSUBMOD, "run", flow)
        log = driver.communicate(timeout=100)[0]
        assert driver.returncode == 4 and "Traceback" not in log, log
        assert "invalid partition" in log.splitlines()[-1]
