"""The channels of interval data that a Green Button or NEM12 file holds, and their conversion to a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Literal, NamedTuple

from ...errors import CaseError, did_you_mean, format_list
from ..spec import Column, Label, TableFile, TimedFile
from ..table import Table, TypedNumber, as_toml, columns_named, has_label, normalised, quoted
from ..timestamps.parsing import interval_text

NULL = "null"
"""The cell of a missing value."""

_Rows = dict[tuple[int, int, str, int], tuple[int, list[str]]]
"""Each row's line and cells, under its start, its length, its meter, and how often the same interval came before."""


class IntervalValue(NamedTuple):
    """One value in its channel's unit, or the text of a missing or invalid one. Times are in seconds of UTC."""

    start: int
    seconds: int
    value: float | str
    line: int


@dataclass(frozen=True)
class MeterChannel:
    """One quantity of one meter. `kind` says what the file states its values to be, in the terms of `values`."""

    meter: str
    name: str
    unit: str
    kind: Literal["power", "energy", "meter"]
    values: list[IntervalValue] = field(default_factory=list)


@dataclass(frozen=True)
class MeterData:
    """The channels of a file. `meter_header` heads the column by which `where` chooses among its meters.

    Times are shown in `zone`. Unless `is_zone_known`, they lose its offset, and so count as local times.
    """

    path: Path
    channels: list[MeterChannel]
    meter_header: str
    zone: tzinfo
    is_zone_known: bool = True

    def table(self, spec: TableFile, columns: Sequence[Column]) -> Table:
        """Return a row for each meter and interval, with a column for each channel that is asked for.

        Energy becomes mean power here, unless `values` asks the reader of series to do that. The header's unit is
        always that of the cells. The other channels are left out, since their intervals may have other lengths.
        """
        values = spec.values if isinstance(spec, TimedFile) else None
        where = spec.where if isinstance(spec, TimedFile) else {}
        channels = self._of_meters(where)
        names = self._names(channels, columns)
        channels = [channel for channel in channels if channel.name in names]
        meters = list(dict.fromkeys(channel.meter for channel in channels))
        if len(meters) > 1 and not where:
            example = f"where = {{ {self.meter_header} = {as_toml(meters[0])} }}"
            raise self._error(f"has the meters {format_list(list(map(quoted, meters)))}; choose, as in {example}")
        headers = {channel.name: self._header(channel, values) for channel in channels}
        labels = [self.meter_header] if where else []
        header = ["time", *labels, *headers.values()]
        table = Table(self.path, [header], [0], is_headed=True, has_one_series=len(headers) == 1)
        for (start, seconds, meter, _), (line, cells) in sorted(self._rows(channels, list(headers), values).items()):
            moment = datetime.fromtimestamp(start, self.zone)
            time = interval_text(moment if self.is_zone_known else moment.replace(tzinfo=None), seconds)
            table.rows.append([time, meter, *cells] if where else [time, *cells])
            table.lines.append(line)
        return replace(table, is_interval_data=all(channel.kind != "meter" for channel in channels))

    def _of_meters(self, where: dict[str, Label | list[Label]]) -> list[MeterChannel]:
        """Return the channels of the meters that `where` names."""
        channels = self.channels
        for name, wanted in where.items():
            if normalised(name) != normalised(self.meter_header):
                raise self._error(f"`where` can choose only by {self.meter_header!r} here; `column` names the channel")
            labels = wanted if isinstance(wanted, list) else [wanted]
            for label in labels:
                if not any(has_label(channel.meter, label) for channel in channels):
                    hint = did_you_mean(str(label), [channel.meter for channel in channels])
                    raise self._error(f"`where` matches no row: {name!r} is never {label!r}; {hint}")
            channels = [channel for channel in channels if any(has_label(channel.meter, label) for label in labels)]
        return channels

    def _names(self, channels: list[MeterChannel], columns: Sequence[Column]) -> list[str]:
        """Return the names of the channels that `columns` ask for, or that of the only one."""
        names = list(dict.fromkeys(channel.name for channel in channels))
        if not columns and len(names) == 1:
            return names
        if not columns or not all(isinstance(column, str) for column in columns):
            example = f"column = {as_toml(names[0])}"
            raise self._error(f"has the channels {format_list(list(map(quoted, names)))}; name one, as in {example}")
        chosen = []
        for column in map(str, columns):
            found = columns_named(names, column.partition("(")[0].strip())
            if not found:
                raise self._error(f"has no channel {column!r}; {did_you_mean(column, names)}")
            chosen += [names[index] for index in found]
        return chosen

    def _header(self, channel: MeterChannel, values: str | None) -> str:
        """Return the channel's name and unit, and refuse a key `values` that contradicts the file."""
        name = f"channel {quoted(channel.name)}"
        if channel.kind == "meter" and values not in ("meter", "energy"):
            raise self._error(f'{name} is marked as cumulative; set values = "meter", or "energy" if it is not')
        if channel.kind == "energy" and values == "meter":
            raise self._error(f"{name} is the energy in each interval, not a cumulative reading; remove `values`")
        if channel.kind == "power" and values in ("meter", "energy"):
            raise self._error(f"{name} is in {channel.unit}, which is not energy; remove `values`")
        unit = channel.unit.removesuffix("h") if _becomes_power(channel, values) else channel.unit
        return f"{channel.name} ({unit})"

    def _rows(self, channels: list[MeterChannel], names: list[str], values: str | None) -> _Rows:
        """Return the table's rows, with a cell for each of the channel `names`."""
        rows: _Rows = {}
        spans: dict[tuple[str, int], tuple[int, int]] = {}
        first_at: dict[int, IntervalValue] = {}
        for channel in channels:
            column = names.index(channel.name)
            starts = [interval.start for interval in channel.values]
            spans[channel.meter, column] = min(starts), max(starts)
            seen = Counter[int]()
            for interval in channel.values:
                other = first_at.setdefault(interval.start, interval)
                if other.seconds != interval.seconds:
                    cause = f"its interval is {interval.seconds / 60:g} minutes, but that of line {other.line}"
                    cause += f" at the same time is {other.seconds / 60:g}, so they cannot be read together"
                    raise CaseError.at(self.path, f"line {interval.line}", cause)
                key = (interval.start, interval.seconds, channel.meter, seen[interval.start])
                seen[interval.start] += 1
                _, cells = rows.setdefault(key, (interval.line, [""] * len(names)))
                cells[column] = _cell(interval, _becomes_power(channel, values))
        # In a sum an empty cell counts as 0. That is right before a channel begins and after it ends, but not in a gap.
        for (start, _, meter, _), (_, cells) in rows.items():
            for column, cell in enumerate(cells):
                first, last = spans.get((meter, column), (0, 0))
                if not cell and first < start < last:
                    cells[column] = NULL
        return rows

    def _error(self, cause: str) -> CaseError:
        return CaseError.at(self.path, "", cause)


def _becomes_power(channel: MeterChannel, values: str | None) -> bool:
    """Return whether the channel's energy is converted to mean power here, given the key `values`."""
    return channel.kind == "energy" and values != "energy"


def _cell(interval: IntervalValue, as_power: bool) -> str:
    if isinstance(interval.value, str):
        return interval.value
    value = interval.value * 3600 / interval.seconds if as_power else interval.value
    return TypedNumber(f"{value:.15g}")
