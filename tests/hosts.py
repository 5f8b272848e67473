"""Several hosts on one machine: an S3 server, a scheduler, two workers and a driver.

Each has its own network, processes and temporary folders. They are joined by a bridge in a further
namespace, which has no route out. Everything lives below that namespace's first process, so ending
it removes all processes, links and mounts, also if the tests are killed.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

TESTS = Path(__file__).resolve().parent
WORKERS = ("worker-1", "worker-2")
ADDRESSES = {
    host: f"192.0.2.{number}"  # a range that is kept for examples
    for number, host in enumerate(("s3", "scheduler", "driver", *WORKERS), 1)
}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
BUCKET = "s3://bucket"

_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
_UNSHARE = ["unshare", "--pid", "--mount-proc", "--kill-child"]
# The last line of both scripts waits for as long as the tests hold its input open.
_SWITCH = """
mount -t tmpfs none /run
ip link add switch up type bridge
for entry; do
    host=${entry%=*}
    ip netns add "$host"
    ip link add "$host" up master switch type veth peer name eth0 netns "$host"
    ip -n "$host" address add "${entry#*=}/24" dev eth0
    ip -n "$host" link set eth0 up
    ip -n "$host" link set lo up
done
echo ready; read -r _
"""
# The arguments are the host's own disk, and folders of code, which stay in sight even if they lie
# in a temporary folder.
_HOST = """
mount --bind "$1" /run
shift
for folder; do mkdir -p "/run$folder"; mount --bind "$folder" "/run$folder"; done
for folder in /tmp /var/tmp /dev/shm; do
    mkdir -p "/run$folder"
    mount --rbind "/run$folder" "$folder"
done
mkdir /tmp/home
hostname "$0"
echo ready; read -r _
"""
_ENVIRONMENT = {
    "PATH": _PATH,
    "HOME": "/tmp/home",
    "PYTHONPATH": str(TESTS.parent),
    "OPENBLAS_NUM_THREADS": "1",
    "AWS_ENDPOINT_URL": f"http://{ADDRESSES['s3']}:9000",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_MAX_ATTEMPTS": "1",  # botocore's own retries would hide ours, and wait much longer
    # The least that Dask allows. By default a cut link takes 30 s to show.
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}
_INHERITED = ("PYTHONPYCACHEPREFIX", "LD_LIBRARY_PATH", "OPENBLAS_", "DSUBMOD_")


class Unavailable(Exception):
    """This machine cannot make the hosts."""


class Hosts:
    """Runs commands on the hosts. `folder` gets their disks, and what their servers print."""

    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        inherited = {key: value for key, value in os.environ.items() if key.startswith(_INHERITED)}
        self._environment = inherited | _ENVIRONMENT
        entries = [f"{host}={address}" for host, address in ADDRESSES.items()]
        self._first_processes, self._started = {}, []
        stack.callback(self._reap)
        self._boot("switch", [*_UNSHARE, "--net"], _SWITCH, entries)
        code = [sys.prefix, sys.base_prefix, TESTS.parent, sys.pycache_prefix]
        code = sorted({str(path) for path in code if path and os.path.isdir(path)})
        for host in ADDRESSES:
            enter = [*self._enter("switch"), "ip", "netns", "exec", host]
            (folder / host).mkdir()
            self._boot(host, [*enter, *_UNSHARE, "--uts"], _HOST, [folder / host, *code])

    def _boot(self, name, unshare, script, arguments):
        command = [*unshare, "sh", "-e", "-c", script, name, *arguments]
        process = self._stack.enter_context(self._open(command, stderr=subprocess.STDOUT))
        if (line := process.stdout.readline()) != "ready\n":
            raise Unavailable(f"cannot make namespaces, which needs root: {line.strip()}")
        self._first_processes[name] = psutil.Process(process.pid).children(recursive=True)[-1].pid

    def _reap(self):
        for process in self._started:
            with process:  # which closes its pipes, and waits
                pass

    def _open(self, command, **streams):
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **streams}
        return subprocess.Popen(command, env=self._environment, text=True, **streams)

    def _enter(self, host):
        target = f"--target={self._first_processes[host]}"
        return ["nsenter", target, "--net", "--uts", "--pid", "--mount"]

    def start(self, host, *command, **streams):
        """Start a command in the host's home folder. It ends with the hosts, if not before."""
        at_home = [] if host == "switch" else ["env", "--chdir=/tmp/home"]
        process = self._open([*self._enter(host), *at_home, *map(str, command)], **streams)
        self._started.append(process)
        return process

    def run(self, host, *command):
        """Return the output of a command that must succeed."""
        process = self.start(host, *command, stderr=subprocess.PIPE)
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output

    def copy(self, path, host):
        """Put a file in a host's home folder."""
        shutil.copy(path, self._folder / host / "tmp/home")

    def cut_link(self, host):
        """Take a host off the bridge. Its packets vanish, and neither side is told."""
        self.run("switch", "ip", "link", "set", host, "nomaster")

    def s3(self, **order):
        """Give the S3 server an order (see `s3_server.py`), and return its answer."""
        print(json.dumps(order), file=self._s3.stdin, flush=True)
        return json.loads(self._s3.stdout.readline())

    def start_servers(self):
        self._s3 = self._serve("s3", [TESTS / "s3_server.py", ADDRESSES["s3"]], subprocess.PIPE)
        self._serve_dask("scheduler", "distributed.cli.dask_scheduler")
        for host in WORKERS:
            options = ["--nthreads=1", "--memory-limit=2GB", "--no-nanny"]
            self._serve_dask(host, "distributed.cli.dask_worker", SCHEDULER, *options)
        self.s3(do="count")

    def _serve_dask(self, host, *command):
        listen = [f"--host={ADDRESSES[host]}", f"--dashboard-address={ADDRESSES[host]}:0"]
        self._serve(host, ["-m", *command, "--no-dashboard", *listen])

    def _serve(self, host, arguments, output=None):
        with open(self._folder / f"{host}.log", "w") as log:
            return self.start(host, sys.executable, *arguments, stdout=output or log, stderr=log)


@contextmanager
def separate_hosts(folder):
    """Yield `Hosts` whose servers are starting, or raise `Unavailable`."""
    for program in ("ip", "unshare", "nsenter"):
        if not shutil.which(program, path=_PATH):
            raise Unavailable(f"no {program}: this needs Linux, with iproute2 and util-linux")
    with ExitStack() as stack:
        hosts = Hosts(stack, folder)
        hosts.start_servers()
        yield hosts
