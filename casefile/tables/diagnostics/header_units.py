"""Parsing the unit that a table states for a column, and warning where the keys or the case's units disagree."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ...arrays import Array
from ...settings import Units
from ..data_frame import Frame, as_list
from ..spec import TimedFile
from ..table import normalised
from ..timestamps.time_columns import TimeColumns, words

_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}
_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>kilo|mega|giga|[kmg]?)(?:watts?|w)(?P<hours>[-·. ]?(?:hours?|hrs?|h))?(?![a-z0-9])",
    re.IGNORECASE,
)
_CENTS = {"c", "ct", "cts", "cent", "cents", "¢", "p", "pence", "ore", "øre", "öre", "rp", "rappen", "snt", "eurocent"}
_CURRENCIES = {"€", "$", "£", "¥", "eur", "euro", "usd", "gbp", "chf", "nok", "sek", "dkk", "pln", "aud", "cad", "kr"}
_PRICE_WORDS = {"price", "prices", "preis", "prix", "precio", "pris", "prijs", "lmp", "lbmp"}
_UNIT_COLUMNS = {"unit", "units", "uom", "unit of measure", "unit of measurement", "einheit", "unité", "eenheid"}
_PER_TIME = re.compile(r"\d* ?(min|day|d\b|interval|slot|period|half|hh\b)")
_DIVIDED = re.compile(r" ?(?:/|per\b) ?(.*)")


class HeaderUnit(NamedTuple):
    """A unit of power, energy or energy price, as a header states it.

    `size` is in W or Wh; for a price it is that of the energy which is priced. `money` is a price's currency.
    """

    text: str
    quantity: Literal["power", "energy", "price"]
    size: float
    money: str = ""


def parse_unit(header: str) -> HeaderUnit | None:
    """Return the unit of power, energy or energy price in a header, or None if it has none or several."""
    text = unicodedata.normalize("NFKC", header[:200]).replace("_", " ")
    # In PowerKW or EnergyMWh, only a capital letter parts the unit from the name.
    text = re.sub(r"(?<=[a-z]{2})(?=[KMG][Ww])|(?<=[a-z]{2})(?=kW)", " ", text)
    units = [unit for match in _UNIT.finditer(text) if (unit := _unit_at(match, text))]
    if len({unit[1:] for unit in units}) != 1:
        return None
    return units[0]


def _unit_at(match: re.Match[str], text: str) -> HeaderUnit | None:
    """Return the unit that a match of `_UNIT` stands for in its header, or None if it is not the column's unit."""
    before = text[: match.start()].lower().rstrip()
    after = text[match.end() :].lower()
    size = _PREFIXES[match["prefix"].lower()]
    # A number before it is a rating, as in "PV 5kW". A lone W may be a name, as in "Building W".
    if re.search(r"(?<![\w.])\d+([.,]\d+)?$", text[: match.start()]):
        return None
    if match[0] in ("w", "W", "WH") and not re.search(r"(^|[(\[,:]|\b(in|power|energy|load|ac|dc))$", before):
        return None
    if divided := _DIVIDED.match(after):
        if match["hours"] and re.match(r"(h|hr|hour)\b", divided[1]):
            return HeaderUnit(f"{match[0]}/h", "power", size)
        if not (match["hours"] and _PER_TIME.match(divided[1])):
            return None
    tokens = re.findall(r"[^\W\d]+|[€$£¥¢/]", before)
    is_ratio = tokens[-1:] in (["/"], ["per"])
    money = "".join(tokens[-2:-1] if is_ratio else tokens[-1:])
    # With no stroke after them, C and P may be phases, and CT a current transformer.
    is_money = money in _CURRENCIES or (money in _CENTS and (is_ratio or money not in ("c", "p", "ct")))
    has_currency_code = bool(re.search(r"\b[A-Z]{3} ?/ ?$", text[: match.start()]))
    is_tariff = is_ratio and (has_currency_code or not {"rate", "tariff", "cost"}.isdisjoint(words(text)))
    if is_money or is_tariff or not _PRICE_WORDS.isdisjoint(words(text)):
        return HeaderUnit(match[0], "price", size, money if is_money else "") if match["hours"] else None
    if is_ratio:
        return None
    return HeaderUnit(match[0], "energy" if match["hours"] else "power", size)


def _stated_units(frame: Frame, columns: list[int], time_columns: list[int], spec: TimedFile) -> list[HeaderUnit]:
    """Return the units in the columns' headers, or else the one that the rest of the table states for them."""
    headers = [frame.header(column) for column in columns]
    if units := [unit for unit in map(parse_unit, headers) if unit]:
        return units
    texts: list[str] = []
    # A column of units and the labels in `where` speak of a table's one column of values, not of a cost beside it.
    if all(_is_plain_value(header) for header in headers):
        texts += [str(label) for labels in spec.where.values() for label in as_list(labels)]
        for column, name in enumerate(frame.names):
            if normalised(name).replace("_", " ") in _UNIT_COLUMNS:
                texts += sorted(set(frame.body.sample().column(column)))
    if frame.is_row_per_day:
        texts += [name for column, name in enumerate(frame.names) if column in time_columns or "total" in words(name)]
    units = [unit for unit in map(parse_unit, texts) if unit]
    return units[:1] if len({unit[1:] for unit in units}) == 1 else []


def _is_plain_value(header: str) -> bool:
    """Return whether a header names a quantity in general words, such as "value" or "usage", and not a cost."""
    plain = {"value", "values", "usage", "consumption", "quantity", "state", "reading", "wert", "verbrauch"}
    return not plain.isdisjoint(words(header)) and {"cost", "price", "charge"}.isdisjoint(words(header))


@dataclass(frozen=True)
class StatedUnits:
    """The units that a table states for a series.

    `label` names its columns. `step` is the usual length in hours of the rows that are not hourly, or None if all but
    a few rows are hourly, so that energy and power are the same numbers.
    """

    label: str
    units: Sequence[HeaderUnit]
    step: float | None
    spec: TimedFile

    def warnings(self, key: str, case_units: Units) -> list[str]:
        """Return the disagreements, for a series that is read for `key` in a case with these units."""
        name = key.removesuffix(".ahead").rpartition(".")[2]
        if not self.units or name in ("when", "speed_forecast"):
            return []
        unit = self.units[0]
        for other in self.units:
            if other.size != unit.size or (self.step and other.quantity != unit.quantity):
                return [f"{self.label} adds {other.text} to {unit.text}; give the columns one unit"]
        if unit.quantity == "energy" and ("price" in name or name == "linear"):
            unit = unit._replace(quantity="price")
        # A limit on stored energy is an amount, whatever the length of its row.
        is_amount = unit.quantity == "energy" and name in ("min_energy", "max_energy")
        found = [None if is_amount else self._values_warning(unit), self._scale_warning(unit, case_units)]
        return [f"{self.label} {sentence}" for sentence in found if sentence]

    def _values_warning(self, unit: HeaderUnit) -> str | None:
        """Return the end of a warning if the key `values` does not suit the unit, or else None."""
        values = self.spec.values
        step = self.step
        scale = abs(self.spec.scale)
        stated = f"is a price per {unit.text}" if unit.quantity == "price" else f"is in {unit.text}"
        if unit.quantity != "energy" and values == "meter":
            return f'{stated}, but values = "meter" reads it as cumulative energy; remove `values`'
        if step is None:
            return None
        rows = f"its {60 * step:.4g}-minute rows"
        if unit.quantity != "energy" and values == "energy" and not _is_metric_factor(scale / step):
            cause = f'values = "energy" reads {rows} as energy, which multiplies them by {1 / step:.3g}'
            return f"{stated}, but {cause}; remove `values`"
        if unit.quantity == "energy" and values is None and not _is_metric_factor(scale * step):
            hint = 'set values = "energy" if each is the energy of its interval, "meter" if they are cumulative'
            return f'{stated}, but {rows} are read as power; {hint}, or "power" to take them as they are'
        return None

    def _scale_warning(self, unit: HeaderUnit, case_units: Units) -> str | None:
        """Return the end of a warning if the unit is not the case's and no `scale` converts it, or else None."""
        power = parse_unit(case_units.power)
        if power is None or power.quantity != "power" or abs(self.spec.scale) != 1:
            return None
        factor = unit.size / power.size
        stated = f"is in {unit.text}"
        wanted = case_units.power
        if unit.quantity == "price":
            factor = 1 / factor
            money = case_units.money.lower()
            if unit.money and (money in _CENTS or money in _CURRENCIES):
                factor *= 100.0 ** ((money in _CENTS) - (unit.money in _CENTS))
            stated = f"is a price in cents per {unit.text}" if unit.money in _CENTS else f"is a price per {unit.text}"
            wanted = case_units.price or case_units.power
        if math.isclose(factor, 1):
            return None
        scale = np.format_float_positional(factor * self.spec.scale, precision=12, trim="-")
        return f"{stated}, but the case's `units` are {wanted}; set scale = {scale}"


def column_units(frame: Frame, columns: list[int], times: TimeColumns, spec: TimedFile, lengths: Array) -> StatedUnits:
    """Return what the table states of the unit, for rows of these lengths in seconds."""
    label = f"the data of {frame.body.name}" if frame.is_row_per_day else frame.full_label(*columns)
    hours = lengths / 3600
    non_hourly = hours[np.abs(hours - 1) > 0.05]
    step = float(np.median(non_hourly)) if 20 * len(non_hourly) > len(hours) else None
    return StatedUnits(label, _stated_units(frame, columns, times.used, spec), step, spec)


def _is_metric_factor(factor: float) -> bool:
    """Return whether a factor is a power of 1000, as where `scale` already converts between energy and power."""
    if not 0 < factor < math.inf:
        return False
    exponent = math.log(factor, 1000)
    return abs(exponent - round(exponent)) < 1e-3
