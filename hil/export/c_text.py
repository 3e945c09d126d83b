"""Names, types and comments for the C that an export writes."""

import textwrap
from collections.abc import Iterable
from importlib.resources import files
from string import Template

from flightsw.records import Layout

_FLOATS = {4: "float", 8: "double"}
# Keywords of C and C++, and macros that compilers and the standard headers define.
_RESERVED_WORDS = """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t char16_t
char32_t class co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit continue
decltype default delete do double dynamic_cast else enum errno explicit export extern false float for friend goto if
inline int linux long mutable namespace new noexcept not not_eq nullptr offsetof operator or or_eq private protected
public register reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast stderr
stdin stdout struct switch template this thread_local throw true try typedef typeid typename typeof typeof_unqual union
unix unsigned using virtual void volatile wchar_t while xor xor_eq EOF INFINITY NAN NULL
double_t float_t int8_t int16_t int32_t int64_t size_t uint8_t uint16_t uint32_t uint64_t"""
_RESERVED = frozenset(_RESERVED_WORDS.split())


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """A distinct one for each name."""
    chosen: dict[str, str] = {}
    for name in names:
        identifier = name.replace("-", "_").lstrip("_").rstrip()
        while identifier in _RESERVED or (identifier in chosen.values() and name not in chosen):
            identifier += "_"
        chosen.setdefault(name, identifier)
    return chosen


def c_type(layout: Layout) -> str:
    if layout.kind == "f":
        return _FLOATS[layout.itemsize]
    return f"{'' if layout.kind == 'i' else 'u'}int{8 * layout.itemsize}_t"


def comment(text: str) -> str:
    return f"/* {text.replace('*/', '* /').replace('/*', '/ *')} */"


def indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def template(name: str) -> str:
    return files(__package__).joinpath("templates", name).read_text()


def from_template(name: str, **parts: object) -> str:
    return Template(template(name)).substitute(parts)
