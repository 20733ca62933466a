"""The parser of conditions refuses what it cannot read, however deeply it is nested."""

import pytest

from clustered_mdp.common.exceptions import InputError
from clustered_mdp.tables.conditions import MAX_TOKENS, names_in


def test_the_deepest_condition_that_fits_is_read():
    depth = (MAX_TOKENS - 1) // 2
    assert names_in("(" * depth + "use" + ")" * depth) == ["use"]


def test_many_brackets_that_never_close_are_refused():
    with pytest.raises(InputError, match="too long"):
        names_in("(" * (MAX_TOKENS - 1) + "use")
