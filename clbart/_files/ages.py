"""Ages that cannot be years, as when a death record codes the unit in the first digit."""

import re

from clbart._base.arrays import Floats

OLDEST = 125

# The whole name must be an age's: age_days, age2 and deaths_age_85 are rightly large.
_NAME = re.compile(
    r"(detail(ed)?|patient|pat|pt|case|death|start|admi)?(age|âge|edad|idade|eta|età|alter)"
    r"(in)?(y|yrs?|years?|(at)?(death|admission|event|onset|visit))?"
)


def impossible_ages(name: str, values: Floats) -> Floats:
    """Return the values that nobody lives to, if a column is named as an age in years is."""
    is_age = _NAME.fullmatch(re.sub(r"[\W_]", "", name.lower()))
    return values[values > OLDEST] if is_age else values[:0]
