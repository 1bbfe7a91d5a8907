"""Parsing an R file with rdata, even past objects that it does not know, such as a saved glm."""

import io
import re
from typing import Any

from clbart._base.errors import import_extra

# Types in R's serialisation format
_LIST, _CALL, _BYTECODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _TO_REPEAT = 239, 240, 243, 244
_PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 247, 248, 250, 252
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


def _skip_constant(reader: Any, references: list[Any]) -> None:
    """Pass over a constant of compiled code."""
    kind = reader.parse_int()
    if kind == _TO_REPEAT:
        reader.parse_int()
        kind = reader.parse_int()
    if kind == _BYTECODE:
        _skip_code(reader, references)
    elif kind == _REPEAT:
        reader.parse_int()
    elif kind in (_LIST, _CALL, _LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES):
        for _ in range(1 if kind in (_LIST, _CALL) else 2):  # any attributes, and the tag
            reader.parse_R_object(references)
        _skip_constant(reader, references)
        _skip_constant(reader, references)
    else:
        reader.parse_R_object(references)


def _skip_code(reader: Any, references: list[Any]) -> None:
    reader.parse_R_object(references)
    for _ in range(reader.parse_int()):
        _skip_constant(reader, references)


def _parse_past_unknown(content: bytes) -> Any:
    """Parse R's usual binary format, with NULL in place of what no data frame needs."""
    from rdata import parser
    from rdata.parser._xdr import ParserXDR

    def node(kind: Any, value: Any = None, tag: Any = None) -> Any:
        return parser.RObject(parser.RObjectInfo(kind, False, False, False, 0, 0), value, None, tag)

    class Tolerant(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            references, items = [] if reference_list is None else reference_list, []
            while (flags := self.parse_int()) & 255 == _LIST:  # A workspace is too long to recurse.
                if flags & _HAS_ATTRIBUTES:
                    self.parse_R_object(references)
                tag = self.parse_R_object(references) if flags & _HAS_TAG else None
                items.append((tag, self.parse_R_object(references)))
            rest = self._other(flags, references)
            for tag, item in reversed(items):
                rest = node(parser.RObjectType.LIST, (item, rest), tag)
            return rest

        def _other(self, flags: int, references: list[Any]) -> Any:
            kind, null = flags & 255, node(parser.RObjectType.NILVALUE)
            if kind == _RAW:
                self.parse_string(self.parse_int())
            elif kind == _BYTECODE:
                self.parse_int()
                _skip_code(self, references)
            elif kind == _WEAK_REFERENCE:
                references.append(null)
            elif kind in (_PERSISTENT, _PACKAGE):
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
                references.append(null)
            elif kind not in (_BASE_NAMESPACE, _UNBOUND):
                self.file.seek(-4, io.SEEK_CUR)
                return super().parse_R_object(references)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            return null

    body = memoryview(content)[content.index(b"X\n") + 2 :]
    known = parser.DEFAULT_ALTREP_MAP
    return Tolerant(body, expand_altrep=True, altrep_constructor_dict=known).parse_all()


def parse(content: bytes) -> Any:
    """Return rdata's tree of a file's uncompressed contents."""
    rdata = import_extra("rdata", "r", "Reading an R data file")
    try:
        return rdata.parser.parse_data(content)
    except (ValueError, RuntimeError, LookupError, AssertionError):
        if not re.match(rb"(RDX[23]\n)?X\n", content):
            raise
    return _parse_past_unknown(content)
