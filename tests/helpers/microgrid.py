"""The paper's microgrid as separately started commands, each party in a folder that holds only its own file."""

import shutil

import paper
from commands import free_address


class Microgrid:
    def __init__(self, folder, start, admm=""):
        self.folder, self._start, self.address = folder, start, free_address()
        case = paper.copy(folder / "case", admm)
        for name in ["grid", *paper.NAMES]:
            (folder / name).mkdir()
            shutil.move(case / f"{name}.toml", folder / name)
        self.out = folder / "grid" / "out"

    def coordinator(self, *options):
        arguments = ["coordinator", "grid.toml", "--bind", self.address, "--out", "out", *options]
        return self._start(*arguments, cwd=self.folder / "grid")

    def agent(self, name, *options):
        return self._start(
            "agent", f"{name}.toml", "--connect", self.address, "--out", ".", *options, cwd=self.folder / name
        )

    def others(self, left_out, *options):
        """The remaining LCs in one process, which starts sooner."""
        files = [self.folder / name / f"{name}.toml" for name in paper.NAMES if name != left_out]
        return self._start("agent", *files, "--connect", self.address, *options)

    def result(self):
        return paper.read_result(self.out)
