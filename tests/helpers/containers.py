"""Driving Docker for the container tests. `.ci/compose` makes the image and sets the variables that they read."""

import json
import os
import re
import subprocess
import uuid
from pathlib import Path

from commands import wait_until


def setting(name):
    assert name in os.environ, f"{name} is not set; run these tests through .ci/compose"
    return os.environ[name]


def new_name():
    """With the prefix by which `.ci/compose` finds whatever a killed test left behind."""
    return f"{setting('COMPOSE_PROJECT_NAME')}-{uuid.uuid4().hex[:8]}"


def succeed(*command, **options):
    done = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=220, **options
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def docker(*arguments):
    return succeed("docker", *arguments)


class Project:
    """A compose project in `folder`, run by Compose "v1" or "v2"."""

    def __init__(self, folder, generation, **variables):
        self.folder, self.name = Path(folder), new_name()
        self._tool = {"v1": "docker-compose", "v2": setting("COMPOSE_V2")}[generation]
        self.variables = {"COMPOSE_PROJECT_NAME": self.name, **variables}

    def compose(self, *arguments):
        return succeed(self._tool, "--ansi=never", *arguments, cwd=self.folder, env=os.environ | self.variables)

    def containers(self):
        """What `docker inspect` says of each service's container."""
        ids = docker("ps", "--all", "--quiet", f"--filter=label=com.docker.compose.project={self.name}").split()
        found = json.loads(docker("inspect", *ids))
        return {container["Config"]["Labels"]["com.docker.compose.service"]: container for container in found}

    def container(self, service):
        labels = f"com.docker.compose.project={self.name}", f"com.docker.compose.service={service}"
        return docker("ps", "--all", "--quiet", *(f"--filter=label={label}" for label in labels)).strip()

    def wait_for(self, text):
        """Until the coordinator has printed a line that matches."""
        coordinator = self.container("coordinator")
        wait_until(lambda: re.search(text, docker("logs", coordinator)))

    def exit_codes(self):
        ids = {service: container["Id"] for service, container in self.containers().items()}
        return dict(zip(ids, map(int, docker("wait", *ids.values()).split()), strict=True))

    def remove(self):
        self.compose("down", "--volumes", "--timeout=1")


class Machines:
    """Idle containers that stand for machines, each with its own address and folder, on a closed network."""

    def __init__(self, folders, user):
        self._network, self._folders, self._user = new_name(), folders, user
        self._started = []

    def __enter__(self):
        docker("network", "create", "--internal", self._network)
        return self

    def boot(self, machine):
        docker(
            *("run", "--detach", f"--name={self._network}-{machine}", f"--user={self._user}:{self._user}"),
            *(f"--network={self._network}", f"--network-alias={machine}.example", "--entrypoint=sleep"),
            *(f"--volume={self._folders[machine]}:/home/operator", "--workdir=/home/operator"),
            *(setting("MICRODISPATCH_IMAGE"), 240),
        )
        self._started.append(f"{self._network}-{machine}")

    def type_in(self, machine, line):
        command = ["docker", "exec", f"{self._network}-{machine}", "sh", "-c", line]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def __exit__(self, *_):
        for container in self._started:
            docker("rm", "--force", container)
        docker("network", "rm", self._network)
