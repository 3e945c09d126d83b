"""A scenario in the making, with the reason for each key and all that the user should hear."""

import textwrap
from typing import Any, Literal

import numpy as np
import tomli_w

from ground.scenario.document import Document

Remark = Literal["found", "guessed", "left out", "needed"]

_WIDTH = 118
_ORDER = ("", "flight", "orbit", "log", "sensors", "estimators", "tasks")


def figures(value: Any, count: int = 2) -> Any:
    """Rounded to so many figures."""
    return [figures(item, count) for item in value] if np.ndim(value) else float(f"{value:.{count}g}") + 0.0


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip().replace("+00:00", "Z")


def _comment(text: str) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return [f"# {line}" for line in textwrap.wrap(printable, _WIDTH)]


class Draft:
    def __init__(self) -> None:
        self.tables: dict[str, dict[str, tuple[Any, str]]] = {"": {}}
        self.remarks: list[tuple[Remark, str]] = []
        self._withheld: dict[str, str] = {}

    def say(self, remark: Remark, text: str) -> None:
        if (remark, text) not in self.remarks:
            self.remarks.append((remark, text))

    def ask(self, text: str) -> None:
        self.say("needed", text)

    def leave_out(self, what: str, why: str) -> None:
        self.say("left out", f"{what}: {why}")

    def set(self, table: str, key: str, value: Any, why: str = "", remark: Remark | None = None) -> None:
        """With a `remark`, the reason goes to standard error as well."""
        self.tables.setdefault(table, {})[key] = value, f"a guess: {why}" if remark == "guessed" else why
        if remark:
            self.say(remark, f"{table}.{key} = {_toml(value)}: {why}".lstrip("."))

    def get(self, table: str, key: str, default: Any = None) -> Any:
        return self.tables.get(table, {}).get(key, (default,))[0]

    def withhold(self, name: str, need: str) -> None:
        """Comment a sensor out until the user has supplied what it needs."""
        self._withheld |= {f"sensors.{name}": f"To use {name}, {need}", f"log.sensors.{name}": ""}
        self.ask(f"{name} is commented out. To use it, {need}")

    def document(self) -> Document:
        document: Document = {}
        for table, keys in self.tables.items():
            if table not in self._withheld:
                inner = document
                for part in filter(None, table.split(".")):
                    inner = inner.setdefault(part, {})
                inner |= {key: value for key, (value, _) in keys.items() if value is not None}
        return document

    def _place(self, table: str) -> tuple[int, int, bool]:
        """A sensor's mapping comes straight after the sensor."""
        own = table.removeprefix("log.") if table.removeprefix("log.") in self.tables and table != "log" else table
        return _ORDER.index(own.partition(".")[0]), list(self.tables).index(own), own != table

    def text(self) -> str:
        lines = [line for remark, text in self.remarks if remark == "needed" for line in _comment(f"NEEDED: {text}")]
        for table in sorted(self.tables, key=self._place):
            block = [f"[{table}]"] * bool(table)
            for key, (value, why) in self.tables[table].items():
                line = f"# {key} =" if value is None else f"{key} = {_toml(value)}"
                note = _comment(why)
                block += [f"{line}  {note[0]}"] if note and len(line + why) < _WIDTH - 4 else [*note, line]
            if table in self._withheld:
                block = _comment(self._withheld[table]) + [f"# {line}" for line in block]
            lines += [""] * bool(lines and block) + block
        return "\n".join(lines) + "\n"
