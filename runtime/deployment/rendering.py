"""The text of a project's compose file and Dockerfile."""

from collections.abc import Iterable, Mapping
from math import inf
from pathlib import Path

import jinja2
import yaml

from . import layout
from .package_source import package_version


def _quoted(value: object) -> str:
    """A YAML string in which Compose finds no variable."""
    return yaml.safe_dump(str(value).replace("$", "$$"), default_style='"', allow_unicode=True, width=inf).rstrip("\n")


def _render(template: str, **values: object) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(quoted=_quoted, plain_name=layout.plain_name)
    return environment.get_template(template).render(layout=layout, **values).encode()


def compose_file(
    case_folder: str, grid_files: Iterable[str], agent_files: Mapping[str, Iterable[str]], ports: Mapping[str, int]
) -> bytes:
    """`case_folder` is relative to the project, and the files are relative to it. With `ports`, the parties operate."""
    return _render(
        "docker-compose.yml.jinja",
        case_folder=case_folder,
        grid_files=grid_files,
        agent_files=agent_files,
        ports=ports,
        version=package_version(),
    )


def dockerfile(source_folder: str) -> bytes:
    return _render("Dockerfile.jinja", source=source_folder)
