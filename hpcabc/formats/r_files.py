"""The data in R's files, without the functions, formulas and models that lie beside them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import unreadable
from hpcabc.formats.r_classes import EveryClass
from hpcabc.formats.reading import current_reading

_DATA = ("LGL", "INT", "REAL", "CPLX", "STR", "VEC")
_MEANINGFUL = ("names", "dim", "dimnames", "class", "levels", "row.names", "na_values", "na_range")
# Types that rdata's parser lacks, each with one that is stored alike: raw, and three kinds of environment.
_STORED_ALIKE = {24: 9, 248: 249, 250: 253, 252: 253}


@dataclass
class RList:
    """A workspace, or a list with names."""

    members: dict[str, Any] = field(default_factory=dict)
    on_request: set[str] = field(default_factory=set)  # fits, contingency tables, and what cannot be read

    def unasked(self) -> dict[str, Any]:
        """What may be columns of a table. A script's settings are not."""
        plain = {name: _columns_of(one) for name, one in self.members.items() if name not in self.on_request}
        several = {name: one for name, one in plain.items() if getattr(one, "size", 2) > 1}
        several = {name: one for name, one in several.items() if not isinstance(one, dict) or one}
        return several or {name: _columns_of(one) for name, one in self.members.items()}

    def _paths(self, before: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in self.members.items():
            yield before + name, value
            if isinstance(value, RList):
                yield from value._paths(f"{before}{name}$")

    def find(self, wanted: str, path: Path, *, whole: bool = False) -> Any:
        """`wanted` is a path such as fit$stats, or its end. A `whole` list keeps its single values."""
        paths = dict(self._paths())
        found = [wanted] if wanted in paths else [name for name in paths if name.endswith(f"${wanted}")]
        if len(found) != 1:
            hint = f"Name one of {listing(found)}." if found else suggestion(wanted, paths)
            raise InputError(f"{path} holds {'more than one' if found else 'no'} '{wanted}'. {hint}")
        value = paths[found[0]]
        if whole and isinstance(value, RList):
            return {
                name: _columns_of(one) for name, one in value.members.items() if name not in value.on_request
            }
        return _columns_of(value)


def _columns_of(value: Any) -> Any:
    if isinstance(value, InputError):
        raise value
    return value.unasked() if isinstance(value, RList) else value


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The cells of a pairlist, by name."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node
        node = node.value[1]


def _attribute(node: Any, name: str) -> Any:
    return next((cell.value[0] for key, cell in _pairs(node.attributes) if key == name), None)


def _plain(node: Any) -> Any:
    """Without the attributes and elements that are no data, on which rdata's converter may fail."""
    from rdata.parser import RObjectType

    nothing = replace(node, info=replace(node.info, type=RObjectType.NILVALUE, object=False), attributes=None)
    if node.info.type.name not in _DATA:
        return nothing
    attributes = nothing
    for name, cell in reversed(list(_pairs(node.attributes))):
        if name in _MEANINGFUL:
            value = replace(cell.value[0], attributes=None) if name == "dimnames" else cell.value[0]
            attributes = replace(cell, value=(value, attributes))
    value = list(map(_plain, node.value)) if node.info.type.name == "VEC" else node.value
    return replace(node, value=value, attributes=None if attributes is nothing else attributes)


def _classes(node: Any, convert: Callable[[Any], Any]) -> list[str]:
    return [] if (found := _attribute(node, "class")) is None else list(convert(found))


def _named_members(node: Any, convert: Callable[[Any], Any]) -> list[tuple[str, Any]] | None:
    if node.info.type.name == "LIST":
        return [(str(convert(cell.tag)), cell.value[0]) for _, cell in _pairs(node)]
    names = _attribute(node, "names")
    if node.info.type.name != "VEC" or names is None or "data.frame" in _classes(node, convert):
        return None
    return list(zip(map(str, convert(names)), node.value, strict=True))


def _converted(node: Any, convert: Callable[[Any], Any]) -> Any:
    if (members := _named_members(node, convert)) is None:
        return convert(_plain(node))
    found = RList()
    for name, member in members:
        if member.info.type.name in _DATA and not name.startswith("."):
            try:
                found.members[name] = value = _converted(member, convert)
            except (AssertionError, NotImplementedError, AttributeError, TypeError, ValueError) as error:
                found.members[name] = value = InputError(f"'{name}' cannot be read: {error}")
            classes = _classes(member, convert)
            is_fit = classes and isinstance(value, RList)
            holds_code = isinstance(value, list) and any(item is None for item in value)
            if is_fit or holds_code or "table" in classes or isinstance(value, InputError):
                found.on_request.add(name)
    return found


@contextmanager
def _parser_completed() -> Iterator[None]:
    from rdata.parser import _parser

    parse_info = _parser.parse_r_object_info
    _parser.parse_r_object_info = lambda info_int: parse_info(
        info_int & ~0xFF | _STORED_ALIKE.get(info_int & 0xFF, info_int & 0xFF)
    )
    try:
        yield
    finally:
        _parser.parse_r_object_info = parse_info


def read_r_objects(path: Path) -> RList:
    import rdata

    require_file(path)
    try:
        # rdata warns of a suffix that misleads, and of text in another encoding.
        with warnings.catch_warnings(action="ignore"), _parser_completed():
            parsed = rdata.parser.parse_data(path.read_bytes())
            encoding = current_reading().encoding or parsed.extra.encoding or "utf-8"
            convert = rdata.conversion.SimpleConverter(EveryClass(), default_encoding=encoding).convert
            content = _converted(parsed.object, convert)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise unreadable(path, "R data", error) from None
    return content if isinstance(content, RList) else RList({path.stem: content})
