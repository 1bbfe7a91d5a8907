"""The notes of formats 1 and 2, which quote the records in mid-sentence."""

import re

from clbart._base.errors import with_examples

_QUOTING = [
    (r"(In '.*', \S+ values? did not look like one ICD code), such as (?P<seen>.*)\.", r"\1."),
    (r"(In '.*?', )these (spellings were read as one label): (?P<seen>.*)\.", r"\1some \2."),
    (r"(In '.*?', labels that differ only in punctuation stay apart): (?P<seen>.*)\.", r"\1."),
    (r"('.*' holds digits as text), such as (?P<seen>'.*')(, and is read as .*)", r"\1\3"),
    (r"('.*' has) (?P<seen>\S+), (far from its other values, .*)", r"\1 a value \3"),
    (r"(.*), among them (?P<seen>.*)(\. If that is no value, .*)", r"\1\3"),
    (r"(.*, since some have no label) \((?P<seen>.*)\)(\. If they are categories.*)", r"\1\3"),
    (r"(There is no case) (?P<seen>.*)(, which is too few for chance.*)", r"\1 on some days\3"),
    (r"(Left out the footer of .*), which starts (?P<seen>'.*')\.", r"\1."),
]


def with_examples_apart(note: str) -> str:
    """Move what such a note quotes to where `without_examples` finds it."""
    for pattern, general in _QUOTING:
        if found := re.fullmatch(pattern, note, re.DOTALL):
            return with_examples(found.expand(general), [found["seen"]])
    return note
