"""Counts in the sentences that users read."""


def plural(count: float, noun: str) -> str:
    """The noun, with an "s" unless there is exactly one."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Such as "1 stage" or "1,200 rows"."""
    return f"{count:,} {plural(count, noun)}"
