"""A time column as positions on a line, whether it holds numbers, dates or labels of visits.

What a position counts depends on the unit:

    unit     the table's own numbers
    second   seconds since Monday 5 January 1970, so that weeks begin on Mondays; or a duration
    week     weeks since that Monday
    month    months since January 1970
    visit    the visits in their order, from 0
"""

import calendar
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import option
from clustered_mdp.data.schema import Step
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.dates import MONTHS_PER_YEAR, holds_dates, to_seconds
from clustered_mdp.tables.numbers import is_numeric
from clustered_mdp.tables.read import Table

TimeUnit: TypeAlias = Literal["unit", "second", "week", "month", "visit"]

SECONDS_PER_DAY = 86_400
DAYS_PER_WEEK = 7
MAX_DAYS_PER_MONTH = 31
MAX_WEEKS_PER_YEAR = 53
EPOCH_YEAR = 1970
FIRST_MONDAY = 4 * SECONDS_PER_DAY  # 1970 began on a Thursday

# Numbers are taken for dates only within these ranges. Wider ones would recognise more dates, but
# also mistake more plain counts for them.
YYYYMMDD_RANGE = (1900_01_01, 2100_12_31)
YYYYMM_RANGE = (1900_00, 2101_00)  # and likewise a year and a week
SERIAL_RANGE = (20_000, 80_000)  # 1954 to 2119, as a spreadsheet counts days
SERIAL_OF_1970 = 25_569
# Fewer serial numbers than this could fall on one day of the month by accident.
MIN_MONTHLY_SERIALS = 4
# pandas cannot count nanoseconds much further. A later date, such as 9999-12-31, is a placeholder.
LATEST_DATE = pd.Timestamp("2262-01-01")

SortKey: TypeAlias = tuple[float, ...]

# Jan-25, Jan-26 and Jan-27 lie twelve months apart if the number is a year, and are far more
# likely to be days. So labels are read as months only up to this median distance.
MAX_MONTHS_APART = 6
EPOCH_YEAR = 1970  # months are counted from it, and two-digit years fall in the century after it
MAX_LABELS_SHOWN = 8  # enough for an error message to show how visits are listed

_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")  # "day -1" is negative, and "day-1" is not
_UNIT = re.compile(
    r"(?<![a-z])(h|hrs?|hours?|d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)(?![a-z])"
)
_DAYS_BY_INITIAL = {"h": 1 / 24, "d": 1, "w": 7, "m": 30.44, "y": 365.25}
# Visits with a name and no number come before or after all the numbered ones.
_NAMED_VISITS = {
    "screen|enrol": -2e9,
    "base ?line|^pre": -1e9,
    "^post": 1e9,
    "follow.?up|final|^end|exit": 2e9,
}
_REDCAP_ARM = re.compile(r"(?i)_arm_\d+$| \(arm \d+.*\)$")
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_MONTH_AND_YEAR = re.compile(rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\W{{1,2}}(?P<year>\d\d)")


class Timeline(NamedTuple):
    """The rows' times.

    Attributes:
        when: each row's position, (n,), with NaN where its time is missing.
        unit: what the positions count.
        step: the step that was given, the one that labels of visits imply, or else None.
    """

    when: FloatArray
    unit: TimeUnit
    step: Step | None


def positions(table: Table, name: str, step: Step | None, date_order: str | None) -> Timeline:
    """Read the time column `name`. A given step may settle what its cells mean."""
    column = table[name]
    if column.cells.dtype.kind == "m":  # durations
        return Timeline(column.cells.dt.total_seconds().to_numpy(), "second", step)

    by_visit = step is not None and step.unit == "visit"
    listed_visits = step.calendar if step is not None and by_visit else ()
    # Visits are listed by their labels, so the codes behind those are of no use then.
    use_codes = column.codes is not None and not listed_visits
    if is_numeric(column) or use_codes:
        values = table.numbers(name)
        if _are_yyyymmdd(values):
            return _from_dates(Column(name, pd.Series(values, table.rows)), step, date_order)
        return _from_numbers(values, step)

    months = months_of(column)
    if months is not None and not by_visit:
        return Timeline(months, "month", step)
    if column.text.texts and not holds_dates(column):
        labels = listed_visits or visits_in_order(column)
        return Timeline(visit_ranks(column, labels), "visit", Step(1, "visit", calendar=labels))
    return _from_dates(column, step, date_order)


def spell_position(position: float, unit: TimeUnit) -> str:
    """A position in the table's own numbers or in seconds, written as a number or a date."""
    if unit == "unit":
        return f"{position:.12g}"
    moment = pd.Timestamp(position + FIRST_MONDAY, unit="s")
    return str(moment).removesuffix(" 00:00:00")


def without_nan(values: FloatArray) -> FloatArray:
    return values[~np.isnan(values)]


def _from_dates(column: Column, step: Step | None, date_order: str | None) -> Timeline:
    """Dates as months if they are monthly or the step is in months, and otherwise as seconds."""
    utc, wall_clock = to_seconds(column, date_order)
    _refuse_placeholders(column, wall_clock)
    if step is None:
        months = _months_since_1970(wall_clock)
        one_date_a_month = len(np.unique(months)) == len(np.unique(wall_clock))
        if one_date_a_month and _share_day_of_month(wall_clock):
            return Timeline(months, "month", step)
        times_of_day = np.unique(without_nan(wall_clock) % SECONDS_PER_DAY)
        counts_days = len(times_of_day) == 1
    elif step.unit == "month":
        return Timeline(_months_since_1970(wall_clock), "month", step)
    else:
        counts_days = step.unit != "second" or step.size >= SECONDS_PER_DAY

    # Days are counted on the wall clock, where daylight saving does not change their length.
    seconds = wall_clock if counts_days else utc
    return Timeline(seconds - FIRST_MONDAY, "second", step)


def _refuse_placeholders(column: Column, seconds: FloatArray) -> None:
    too_late = seconds > LATEST_DATE.timestamp()
    if too_late.any():
        raise column.error(
            int(too_late.argmax()),
            "is too far in the future to be a time of the study. If it stands for no date, leave "
            "the cell blank or filter the row out.",
        )


def _months_since_1970(seconds: FloatArray) -> FloatArray:
    moments = pd.to_datetime(seconds, unit="s")
    return _month_number(moments.year.to_numpy(float), moments.month.to_numpy(float))


def _month_number(years: FloatArray, months: FloatArray) -> FloatArray:
    return MONTHS_PER_YEAR * (years - EPOCH_YEAR) + months - 1


def _share_day_of_month(seconds: FloatArray) -> bool:
    """Whether the times are all at midnight, on one day of the month or else on its last."""
    known = without_nan(seconds)
    moments = pd.to_datetime(known, unit="s")
    days = moments.day[~moments.is_month_end]
    return days.nunique() <= 1 and bool((known % SECONDS_PER_DAY == 0).all())


def _are_yyyymmdd(values: FloatArray) -> bool:
    """Whether the numbers are dates: 20240131 is one day before 20240201, not seventy."""
    known = without_nan(values)
    earliest, latest = YYYYMMDD_RANGE
    if len(known) == 0 or known.min() < earliest or known.max() > latest:
        return False
    years_and_months, days = np.divmod(known, 100)
    months = years_and_months % 100
    is_month = (months >= 1) & (months <= MONTHS_PER_YEAR)
    is_day = (days >= 1) & (days <= MAX_DAYS_PER_MONTH)
    return bool((is_month & is_day).all())


def _from_numbers(values: FloatArray, step: Step | None) -> Timeline:
    """The numbers as they are, unless they stand for months or weeks."""
    as_they_are = Timeline(values, "unit", step)
    if step is not None and step.unit in ("unit", "visit"):
        return as_they_are
    known = without_nan(values)
    if _all_inside(known, YYYYMM_RANGE):
        return _from_years_and_periods(values, step) or as_they_are
    if _all_inside(known, SERIAL_RANGE):
        return _from_monthly_serials(values, step) or as_they_are
    return as_they_are


def _all_inside(values: FloatArray, bounds: tuple[int, int]) -> bool:
    """Whether there are values, and they all lie strictly between the bounds."""
    low, high = bounds
    return len(values) > 0 and bool(low < values.min() and values.max() < high)


def _from_years_and_periods(values: FloatArray, step: Step | None) -> Timeline | None:
    """Read 202412 as the month before 202501, or 202452 as the week before it, if they can be."""
    years, periods = np.divmod(values, 100)
    if np.nanmin(periods) < 1:
        return None
    if step is None and np.nanmin(years) == np.nanmax(years):
        return None  # within one year, the plain numbers are the right distance apart

    last_period = np.nanmax(periods)
    step_is_in_weeks = step is not None and step.unit == "week"
    if last_period <= MONTHS_PER_YEAR and not step_is_in_weeks:
        return Timeline(_month_number(years, periods), "month", step)
    if last_period <= MAX_WEEKS_PER_YEAR:
        return Timeline(_week_number(years, periods), "week", step)
    return None


def _week_number(years: FloatArray, weeks: FloatArray) -> FloatArray:
    """Weeks since the first Monday of 1970. By ISO 8601, a year's week 1 holds 4 January."""
    whole_years = np.nan_to_num(years, nan=EPOCH_YEAR).astype(int)  # the week stays NaN
    january_fourths = pd.to_datetime(np.char.add(whole_years.astype(str), "-01-04"))
    days = (january_fourths - pd.Timestamp(FIRST_MONDAY, unit="s")).days.to_numpy()
    return days // DAYS_PER_WEEK + weeks - 1


def _from_monthly_serials(values: FloatArray, step: Step | None) -> Timeline | None:
    """Read a spreadsheet's 45627 as the month before 45658, if the step or the days suggest it."""
    seconds = (values - SERIAL_OF_1970) * SECONDS_PER_DAY
    if step is None:
        n_dates = len(np.unique(without_nan(values)))
        is_monthly = n_dates >= MIN_MONTHLY_SERIALS and _share_day_of_month(seconds)
    else:
        is_monthly = step.unit == "month"
    if not is_monthly:
        return None
    return Timeline(_months_since_1970(seconds), "month", step)


# Times that are labels, such as V1, Baseline or month_3_arm_1, in their natural order.


def months_of(column: Column) -> FloatArray | None:
    """Each row's months since 1970, if the labels are the likes of Jan-25. Otherwise None."""
    codes, texts = column.text
    months = []
    for text in texts:
        match = _MONTH_AND_YEAR.fullmatch(text.lower())
        if match is None:
            return None
        years = (int(match["year"]) - EPOCH_YEAR) % 100
        months.append(12 * years + _MONTHS.index(match["month"]))
    if len(months) > 1 and np.median(np.diff(np.unique(months))) > MAX_MONTHS_APART:
        return None
    return np.append(months, np.nan)[codes]  # −1 picks the NaN


def visits_in_order(column: Column) -> tuple[str, ...]:
    """The column's labels, from the first visit to the last."""
    codes, texts = column.text
    visits = [without_arm(text) for text in texts]
    one_spelling_each = {visit.casefold(): visit for visit in visits}
    labels = list(one_spelling_each.values())
    if getattr(column.cells.dtype, "ordered", False):  # an ordered categorical, or a factor from R
        declared = [str(category) for category in column.cells.dtype.categories]
        return tuple(label for label in declared if label in labels)

    keys = _sort_keys(labels)
    if keys is None:
        example = "<".join(labels[:MAX_LABELS_SHOWN])
        raise column.error(
            int(np.argmax(codes >= 0)),
            "is neither a number nor a date, and the labels show no order. List the visits, as in "
            f"{option('step', example)}, or write times as 1, 2, 3 or as 2024-01-31.",
        )
    return tuple(label for _, label in sorted(zip(keys, labels, strict=True)))


def visit_ranks(column: Column, visits: Sequence[str]) -> FloatArray:
    """Each row's place among the visits, and NaN if it is none of them."""
    codes, texts = column.text
    places = {label.casefold(): place for place, label in enumerate(visits)}
    place_of_text = [places.get(without_arm(text).casefold(), np.nan) for text in texts]
    return np.array([*place_of_text, np.nan])[codes]


def without_arm(text: str) -> str:
    """The visit's name without the arm that REDCap adds to it."""
    return _REDCAP_ARM.sub("", text)


def _sort_keys(labels: list[str]) -> list[SortKey] | None:
    """A key for each label, or None if they cannot all be put in a strict order."""
    texts = [label.lower().replace("_", " ") for label in labels]
    patterns = {_NUMBER.sub("#", text).rstrip("s") for text in texts if _NUMBER.search(text)}
    keys = []
    for text in texts:
        key = _sort_key(text, one_pattern=len(patterns) <= 1)
        if key is None:
            return None
        keys.append(key)
    return keys if len(set(keys)) == len(keys) else None


def _sort_key(text: str, one_pattern: bool) -> SortKey | None:
    """Labels of one pattern, such as "cycle # day #", sort by their numbers. Others need units."""
    numbers = tuple(float(number) for number in _NUMBER.findall(text))
    if not numbers:
        for name, place in _NAMED_VISITS.items():
            if re.search(name, text):
                return (place,)
        return None
    if one_pattern:
        return numbers
    unit = _UNIT.search(text)
    if unit is None or len(numbers) > 1:
        return None
    initial = unit.group()[0]
    return (numbers[0] * _DAYS_BY_INITIAL[initial],)
