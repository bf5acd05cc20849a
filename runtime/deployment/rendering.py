"""The contents of a compose project's generated files: the compose file, the Dockerfile and the package's source."""

from collections.abc import Iterable, Mapping
from importlib.metadata import distribution
from math import inf
from pathlib import Path

import jinja2
import tomli_w
import yaml

from ... import configs
from . import layout


def _quoted(value: object) -> str:
    """Return `value` as a YAML string in which Compose finds no variable to substitute."""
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
    """Return docker-compose.yml. If there are `ports`, the parties run in live operation and serve HTTP on them.

    `case_folder` is relative to the project, and the files are relative to `case_folder`.
    """
    return _render(
        "docker-compose.yml.jinja",
        case_folder=case_folder,
        grid_files=grid_files,
        agent_files=agent_files,
        ports=ports,
        version=distribution(_PACKAGE_NAME).version,
    )


def dockerfile(source_folder: str) -> bytes:
    """Return a Dockerfile that installs the package from `source_folder`."""
    return _render("Dockerfile.jinja", source=source_folder)


PACKAGE_ROOT = configs.FOLDER.parent.resolve()
_PACKAGE_NAME = "microdispatch"
_SUBPACKAGES = ("agents", "casefile", "cli", "coordinator", "live", "protocol", "report", "runtime", "study")
# No case goes into an image: every container could read it there.
_SOURCE_PATTERNS = (
    *(f"{subpackage}/**/*.{suffix}" for subpackage in _SUBPACKAGES for suffix in ("py", "jinja", "html", "css", "js")),
    *("__init__.py", "__main__.py", "configs/__init__.py", "configs/faults/*.toml"),
)


def source_tree() -> dict[str, bytes]:
    """Return the installed package's files by path, so that an image holds the same code that wrote its project."""
    paths = sorted(path for pattern in _SOURCE_PATTERNS for path in PACKAGE_ROOT.glob(pattern))
    folders = [path.parent.relative_to(PACKAGE_ROOT) for path in paths if path.name == "__init__.py"]
    files = {path.relative_to(PACKAGE_ROOT).as_posix(): path.read_bytes() for path in paths}
    return files | {
        "pyproject.toml": _pyproject([".".join([_PACKAGE_NAME, *folder.parts]) for folder in folders]).encode()
    }


def _pyproject(packages: list[str]) -> str:
    """Return a pyproject.toml for `source_tree`, rebuilt from the installed package's metadata."""
    installed = distribution(_PACKAGE_NAME)
    project = {
        "name": _PACKAGE_NAME,
        "version": installed.version,
        "requires-python": installed.metadata["Requires-Python"],
        "dependencies": [line for line in installed.requires or [] if "extra ==" not in line],
        "scripts": {script.name: script.value for script in installed.entry_points.select(group="console_scripts")},
    }
    setuptools = {
        "package-dir": {_PACKAGE_NAME: "."},
        "packages": packages,
        "package-data": {"*": ["*.jinja", "*.html", "*.css", "*.js", "faults/*.toml"]},
    }
    build = {"requires": ["setuptools>=77"], "build-backend": "setuptools.build_meta"}
    return tomli_w.dumps({"build-system": build, "project": project, "tool": {"setuptools": setuptools}})
