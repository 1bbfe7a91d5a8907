"""Finding a setting's `Kind` from its dotted key, in the annotations of `Study` and its sections.

A field's annotation gives the kind of all that is under it; or a section whose keys those are; or
a mapping from the rest of a key, with * for any names, to kinds.
"""

import dataclasses
import functools
from fnmatch import fnmatchcase
from typing import Any, get_type_hints

from clbart._base.values import Kind
from clbart._settings.study import Study


@functools.cache
def kind_of(key: str, section: Any = Study) -> Kind | None:
    """Return a setting's kind, or None if it is read as any YAML is."""
    name, _, rest = key.partition(".")
    hint = get_type_hints(section, include_extras=True).get(name)
    (mark,) = getattr(hint, "__metadata__", [hint])
    if isinstance(mark, type) and dataclasses.is_dataclass(mark):
        return kind_of(rest, mark)
    if isinstance(mark, dict):
        return next(
            (k for keys, k in mark.items() if fnmatchcase(rest, keys) and (rest or not keys)), None
        )
    return mark if isinstance(mark, Kind) else None
