"""Real servers for the tests and benchmarks, all on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import httpx


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


class Service:
    def __init__(self, *arguments, folder, env=None):
        command = [sys.executable, "-m", "slotwise", "serve", *map(str, arguments), "--port", "0"]
        own = {
            name: value for name, value in os.environ.items() if not name.startswith("SLOTWISE_")
        }
        self.process = subprocess.Popen(
            command, cwd=folder, env=own | (env or {}), stdout=subprocess.PIPE, text=True
        )
        line = self.process.stdout.readline()
        assert line.startswith("Serving at "), "the service did not start"
        self.url = line.split()[-1]
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)

    def decide(self, placement="default", **body):
        return self.http.post(f"v1/placements/{placement}/decisions", json=body)

    def record(self, id, chosen, placement="default"):
        return self.http.post(
            f"v1/placements/{placement}/outcomes", json={"id": id, "chosen": chosen}
        )

    def get(self, what, placement="default"):
        return self.http.get(f"v1/placements/{placement}/{what}").raise_for_status().json()

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()


class Postgres:
    """A private cluster in a temporary folder, which a test may stop and start."""

    def __init__(self, programs):
        self._programs, self._port = programs, free_port()
        self._folder = Path(tempfile.mkdtemp())
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(self._folder, self._user)

    def __enter__(self):
        self._run(
            "initdb", "-D", "data", "-U", "slotwise", "-A", "trust", "-E", "UTF8", "--no-sync"
        )
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    @property
    def pid(self):
        return int((self._folder / "data" / "postmaster.pid").read_text().split()[0])

    def start(self):
        options = f"-p {self._port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def stop(self):
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self._port), "-U", "slotwise", name)
        return f"postgresql://slotwise@127.0.0.1:{self._port}/{name}"

    def _run(self, program, *arguments):
        command = [self._programs / program, *arguments]
        subprocess.run(
            command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL
        )
