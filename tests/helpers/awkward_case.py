"""A case whose names and paths would break a compose file that took them for anything but text."""

import tomli_w

NAMES = [
    "wind farm",
    "wind_farm",
    "Wind-Farm",
    "-$HOME ${x:?} $$",
    "<script>a=b: 'c', \"d\" #e",
    "Süd 风电 🔋",
    "setup",
    "no",
]


def write_awkward_case(folder):
    """Returns the case's folder. Its tables lie inside it, above it and elsewhere, and all have the same name."""
    case = folder / "my $case #1"
    (case / "sub: $dir").mkdir(parents=True)
    (folder / "elsewhere").mkdir()
    tables = ["./sub: $dir/limit.csv", "../limit.csv", str(folder / "elsewhere" / "limit.csv")]
    for number, table in enumerate(tables):
        (case / table).write_text(f"kw\n{3 + number}\n{4 + number}\n")
    grid = {"slots": 2, "fixed_load": {"file": "../limit.csv", "column": "kw", "scale": 10}, "agents": NAMES}
    (case / "grid.toml").write_text(tomli_w.dumps(grid))
    for number, name in enumerate(NAMES):
        limit = {"file": tables[number], "column": "kw"} if number < len(tables) else 30
        unit = {"kind": "generator", "max_power": limit, "cost": {"quadratic": 0.5, "linear": 1 + number}}
        path = case / f"{name}.toml"
        path.write_text(tomli_w.dumps(unit), encoding="utf-8")
        path.chmod(0o600)
    return case
