"""The installed package as a source tree, so that an image holds the very code that wrote its project."""

from importlib.metadata import distribution

import tomli_w

from ... import configs

PACKAGE_ROOT = configs.FOLDER.parent.resolve()
_NAME = "microdispatch"
_PARTS = ("agents", "casefile", "cli", "coordinator", "protocol", "report", "runtime", "study")
# No case goes into an image: every container could read it there.
_PATTERNS = (
    *(f"{part}/**/*.{suffix}" for part in _PARTS for suffix in ("py", "jinja", "html", "css", "js")),
    *("__init__.py", "__main__.py", "configs/__init__.py", "configs/faults/*.toml"),
)


def package_version() -> str:
    return distribution(_NAME).version


def source_tree() -> dict[str, bytes]:
    paths = sorted(path for pattern in _PATTERNS for path in PACKAGE_ROOT.glob(pattern))
    folders = [path.parent.relative_to(PACKAGE_ROOT) for path in paths if path.name == "__init__.py"]
    files = {path.relative_to(PACKAGE_ROOT).as_posix(): path.read_bytes() for path in paths}
    return files | {"pyproject.toml": _pyproject([".".join([_NAME, *folder.parts]) for folder in folders]).encode()}


def _pyproject(packages: list[str]) -> str:
    installed = distribution(_NAME)
    project = {
        "name": _NAME,
        "version": installed.version,
        "requires-python": installed.metadata["Requires-Python"],
        "dependencies": [line for line in installed.requires or [] if "extra ==" not in line],
        "scripts": {script.name: script.value for script in installed.entry_points.select(group="console_scripts")},
    }
    setuptools = {
        "package-dir": {_NAME: "."},
        "packages": packages,
        "package-data": {"*": ["*.jinja", "*.html", "*.css", "*.js", "faults/*.toml"]},
    }
    build = {"requires": ["setuptools>=77"], "build-backend": "setuptools.build_meta"}
    return tomli_w.dumps({"build-system": build, "project": project, "tool": {"setuptools": setuptools}})
