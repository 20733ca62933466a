"""A time column as positions on a line, and the step from one of a subject's rows to the next."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.schema import Step
from clustered_mdp.tables import visits
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.dates import holds_dates, to_seconds
from clustered_mdp.tables.numbers import is_numeric
from clustered_mdp.tables.read import Table

DAY = 86_400
_MONDAY = 4 * DAY  # weeks begin on the first Monday of 1970
_SERIAL = 25_569  # 1970 as a spreadsheet counts days
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_CALENDAR = re.compile(r"(\d*) ?(month|quarter|year)s?", re.IGNORECASE)


def parse_step(step: float | str | None) -> Step | None:
    """A number is an exact distance. A duration also forgives the clock time within each step."""
    if step is None:
        return None
    text = str(step).strip()
    if text.lower() in ("visit", "visits") or "<" in text:
        return Step(1, "visit", calendar=tuple(map(str.strip, text.split("<"))) * ("<" in text))
    try:
        if calendar := _CALENDAR.fullmatch(text):
            months = {"month": 1, "quarter": 3, "year": 12}[calendar[2].lower()]
            found = Step(int(calendar[1] or 1) * months, "month", binned=True)
        elif re.fullmatch(r"[\d.]+", text):
            found = Step(float(text))
        else:
            spelt = re.sub(r"(?i)\s*(weeks?|w)$", "W", re.sub(r"d$", "D", text))
            found = Step(pd.Timedelta(spelt).total_seconds(), "second", binned=True)
        if found.size > 0:
            return found
    except ValueError:
        pass
    raise InputError(
        f"step must be a positive number, a duration such as '1D', or 'visit', not {step!r}."
    )


def _looks_like_dates(values: Array) -> bool:
    """20240131 is one day before 20240201, not seventy."""
    if not 19000101 <= values.min() <= values.max() <= 21001231:
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _months(seconds: Array) -> tuple[Array, bool]:
    """Months since 1970, and whether the dates look monthly: on one day of it, or on its last."""
    moments = pd.to_datetime(seconds, unit="s")
    known = moments.dropna()
    days = known.day[~known.is_month_end]
    aligned = days.nunique() <= 1 and bool((seconds[~np.isnan(seconds)] % DAY == 0).all())
    return (12 * (moments.year - 1970) + moments.month - 1).to_numpy(float), aligned


def _in_numbers(values: Array, step: Step | None) -> tuple[Array, str]:
    """202412 is a month before 202501, and so is a spreadsheet's 45627 before 45658."""
    known, asked = values[~np.isnan(values)], step and step.unit
    if (
        asked in ("unit", "visit")
        or not len(known)
        or not 20_000 < known.min() <= known.max() < 210_100
    ):
        return values, "unit"
    years, parts = np.divmod(values, 100)
    low, high = np.nanmin(parts), np.nanmax(parts)
    if known.min() > 190_000 and low >= 1 and (asked or np.nanmin(years) < np.nanmax(years)):
        if high <= 12 and asked != "week":
            return 12 * (years - 1970) + parts - 1, "month"
        if high <= 53:
            fourths = np.nan_to_num(years, nan=1970).astype(int) * 10_000 + 104
            firsts = pd.to_datetime(fourths.astype(str), format="%Y%m%d")
            return ((firsts - pd.Timestamp(1970, 1, 5)).days // 7).to_numpy() + parts - 1, "week"
    if known.max() < 80_000:
        months, aligned = _months((values - _SERIAL) * DAY)
        if asked == "month" or (aligned and not asked and len(np.unique(known)) > 3):
            return months, "month"
    return values, "unit"


def positions(
    table: Table, name: str, step: Step | None, date_order: str | None
) -> tuple[Array, str, Step | None]:
    """Each row's time, with NaN where it is missing; its unit; and the step, if now known."""
    column, by_visit = table[name], step is not None and step.unit == "visit"
    if column.cells.dtype.kind == "m":
        return column.cells.dt.total_seconds().to_numpy(), "second", step
    listed = step.calendar if step and by_visit else ()
    if is_numeric(column) or (column.codes is not None and not listed):
        values = table.numbers(name)
        if np.isnan(values).all() or not _looks_like_dates(values[~np.isnan(values)]):
            return *_in_numbers(values, step), step
        column = Column(name, pd.Series(values, table.rows))
    elif (months := visits.months_of(column)) is not None and not by_visit:
        return months, "month", step
    elif column.text[1] and not holds_dates(column):
        step = Step(1, "visit", calendar=listed or visits.in_order(column))
        return visits.ranks(column, step.calendar), "visit", step
    utc, wall = to_seconds(column, date_order)
    if step is None or step.unit == "month":
        months, aligned = _months(wall)
        if step or (aligned and len(np.unique(months)) == len(np.unique(wall))):
            return months, "month", step
    # Days are counted on the wall clock, where daylight saving does not change their length.
    if step:
        daily = step.size >= DAY or step.unit != "second"
    else:
        daily = len(np.unique(wall[~np.isnan(wall)] % DAY)) == 1
    return (wall if daily else utc) - _MONDAY, "second", step


def _spelt(position: float, unit: str) -> str:
    if unit == "unit":
        return f"{position:.12g}"
    return str(pd.Timestamp(position + _MONDAY, unit="s")).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Clock:
    """The rows' times, and the (2, n) `pairs` of a subject's neighbouring rows, in order."""

    column: Column
    unit: str
    when: Array
    pairs: Array

    @property
    def distances(self) -> Array:
        return self.when[self.pairs[1]] - self.when[self.pairs[0]]

    @property
    def _distinct(self) -> Array:
        return np.unique(self.when[~np.isnan(self.when)])

    @property
    def _visit_numbers(self) -> Array:
        """Each row's place among its subject's rows, from 0."""
        begins = np.append(True, self.pairs[0, 1:] != self.pairs[1, :-1])[: self.pairs.shape[1]]
        places, numbers = np.arange(len(begins)), self.when * 0
        numbers[self.pairs[1]] = 1 + places - np.maximum.accumulate(places * begins)
        return numbers

    @property
    def _is_a_schedule(self) -> bool:
        """Whether subjects share their times, in that some have nearly all of them."""
        return len(self._distinct) <= 1.2 * (np.nanmax(self._visit_numbers) + 1)

    def _working_days(self) -> Step | None:
        """If some days of the week never occur, where rows come less than a week apart."""
        if self.unit != "second" or not self.pairs.size or self.distances.min() >= 7 * DAY:
            return None
        days, rest = np.divmod(self._distinct, DAY)
        used, counts = np.unique(days.astype(int) % 7, return_counts=True)
        long = counts.min() >= 3 or (used.tolist() == [0, 1, 2, 3, 4] and np.ptp(days) > 4)
        if np.ptp(rest) or len(used) == 7 or not long or np.ptp(self.distances) == 0:
            return None
        return Step(1, "workday", calendar=tuple(_WEEKDAYS[day] for day in used))

    def _by_visit(self, step: Step) -> tuple[Array, Step]:
        if self.unit == "visit":
            return self.when, step
        if not step.calendar and (step.binned or not self._is_a_schedule):
            return self._visit_numbers, replace(step, binned=True)
        labels = [_spelt(position, self.unit) for position in self._distinct]
        step = replace(step, calendar=step.calendar or tuple(labels))
        places = [step.calendar.index(x) if x in step.calendar else np.nan for x in labels]
        return np.append(places, np.nan)[np.searchsorted(self._distinct, self.when)], step

    def _with_origin(self, step: Step) -> Step:
        """Bins begin at midnight, unless a change of clocks moves rows across it."""
        phases = np.unique(self._distinct % step.size)
        gaps = np.diff(phases, append=phases[0] + step.size)
        origins = (step.origin, (phases + gaps / 2)[gaps.argmax()] - step.size)
        apart = [np.diff((self.when[self.pairs] - x) // step.size, axis=0) for x in origins]
        better = gaps.max() > step.size / 2 and (apart[1] == 1).sum() > (apart[0] == 1).sum()
        return replace(step, origin=float(origins[int(better)]))

    def counted(self, given: Step | None, study: bool) -> tuple[Array, Step]:
        """The times in the step's unit, and that step. A study's stages may be uneven."""
        if given is None and study and self.unit in ("unit", "second") and self._is_a_schedule:
            gaps = np.diff(self._distinct)
            given = Step(1, "visit") if len(gaps) and np.ptp(gaps) > 1e-4 * gaps.min() else None
        step = given or self._working_days() or self._inferred()
        if step.unit == "visit":
            return self._by_visit(step)
        if (step.unit == "unit") != (self.unit == "unit"):
            holds, example = ("numbers", 1) if self.unit == "unit" else ("dates", "1D")
            raise InputError(
                f"Column {self.column.name!r} holds {holds}, so the step cannot be {step}. "
                f"Give it as in {option('step', example)}."
            )
        if step.unit == "workday":
            weeks, days = np.divmod(self.when // DAY, 7)
            places = [step.calendar.index(d) if d in step.calendar else np.nan for d in _WEEKDAYS]
            return weeks * len(step.calendar) + np.take(
                places, np.nan_to_num(days).astype(int)
            ), step
        if (self.unit, step.unit) == ("week", "second"):
            return self.when * 7 * DAY, step
        step = self._with_origin(step) if step.binned and step.unit == "second" else step
        return self.when - step.origin, step

    def _inferred(self) -> Step:
        """The shortest distance, since any longer one might be a gap."""
        if not len(distances := self.distances):
            gaps = np.diff(self._distinct)
            return Step(float(gaps.min()) if len(gaps) else 1, self.unit)
        step = Step(float(f"{distances.min():.9g}"), self.unit)
        multiples = distances / step.size
        off = np.abs(multiples - np.round(multiples)) > 1e-4
        if off.any() or np.mean(multiples < 1.5) < 0.1:
            usual = Step(float(np.median(distances)), self.unit)
            raise self.column.error(
                self.pairs[1, distances.argmin()],
                f"comes {step} after its subject's previous row, while the median is {usual}. The "
                "times are irregular, so state the step, as in "
                f"{option('step', 1 if self.unit == 'unit' else '1D')}, or take the visits in "
                f"their order with {option('step', 'visit')}.",
            )
        return step
