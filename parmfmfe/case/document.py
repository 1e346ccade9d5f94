"""A case as nested plain tables, with the place where each key was written."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parmfmfe.case.lenient_toml import key_lines, key_parts, parse_toml, parse_value
from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import MAX_CASE_BYTES, MAX_CASE_DEPTH
from parmfmfe.text import excerpt, read_text, require_file, resolve_path

Keys = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Document:
    """A case before its keys are checked.

    table: our own copy, which reading tidies in place.
    lines: the line of each key in the file, by its path in lower case.
    overridden: the paths, in lower case, that the command line set.
    plain_lengths: the keys read so far that hold a length without a unit, and so in metres.
    """

    label: str
    folder: Path
    table: dict[str, Any]
    lines: Mapping[Keys, int]
    overridden: frozenset[Keys]
    plain_lengths: list[Keys] = field(default_factory=list)

    def place(self, keys: Keys) -> str:
        """Return the start of a message about a key, such as "dam.toml, line 7, medium.permeability"."""
        if not keys:
            return self.label
        dotted = ".".join(key if re.fullmatch(r"[\w-]{1,60}", key) else excerpt(key) for key in keys)
        if self._is_overridden(keys):
            return f"{self.label}, {dotted} as set on the command line"
        line = next((self.lines[path] for path in _prefixes(keys) if path in self.lines), None)
        return f"{self.label}, line {line}, {dotted}" if line else f"{self.label}, {dotted}"

    def find_file(self, name: str, keys: Keys) -> Path:
        """Return the absolute path of an existing file. One named on the command line is first sought from there."""
        try:
            path = resolve_path(name, Path.cwd() if self._is_overridden(keys) else self.folder)
            if not os.path.exists(path):
                path = resolve_path(name, self.folder)
            require_file(path)
        except ParmfmfeError as error:
            raise ParmfmfeError(f"{self.place(keys)}: {error}") from None
        return path.absolute()

    def _is_overridden(self, keys: Keys) -> bool:
        return not self.overridden.isdisjoint(_prefixes(keys))


def document_from_file(path: Path, label: str, overrides: Sequence[str]) -> Document:
    """Read a TOML file and apply overrides of the form KEY=VALUE."""
    require_file(path)
    if path.stat().st_size > MAX_CASE_BYTES:
        raise ParmfmfeError(
            f"{label}: the file is over {MAX_CASE_BYTES // 2**20} MiB, the limit for a case. "
            "Name a mesh or a field from a case file, with the key `file`."
        )
    text = read_text(path)
    table = _plain(parse_toml(text, label), label)
    return Document(label, path.parent, table, key_lines(text), _override(table, overrides))


def document_from_mapping(mapping: Mapping[str, Any], label: str, overrides: Sequence[str]) -> Document:
    """Copy a case given from Python, and apply overrides. Its file names start from the working folder."""
    table = _plain(mapping, label)
    return Document(label, Path(), table, {}, _override(table, overrides))


def is_array(value: Any) -> bool:
    """Tell whether a value is a NumPy array, or converts to one, without importing NumPy."""
    return hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type)


def is_meshio(value: Any) -> bool:
    """Tell whether a value is a meshio.Mesh, without importing meshio."""
    return hasattr(value, "points") and hasattr(value, "cells")


def _prefixes(keys: Keys) -> list[Keys]:
    folded = tuple(key.lower() for key in keys)
    return [folded[:length] for length in range(len(keys), 0, -1)]


def _plain(value: Any, label: str, depth: int = 0) -> Any:
    """Copy tables and lists, turning tuples, paths and NumPy scalars into TOML's types. None is a key left out."""
    if depth > MAX_CASE_DEPTH:
        raise ParmfmfeError(f"{label}: tables or lists are nested more than {MAX_CASE_DEPTH} deep, which is the limit.")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, label, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, label, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if is_array(value) and value.shape == ():
        return value.item()
    return value


def _override(table: dict[str, Any], overrides: Sequence[str]) -> frozenset[Keys]:
    """Set each KEY=VALUE in `table`, and return the keys' paths in lower case."""
    paths = set()
    for override in overrides:
        place = f"--set {excerpt(override)}"
        key, equals, value = override.partition("=")
        if not equals or not value.strip():
            raise ParmfmfeError(f"{place}: write KEY=VALUE, such as solver.tolerance=1e-12.")
        try:
            parts = key_parts(key)
        except tomllib.TOMLDecodeError:
            parts = tuple(part.strip() for part in key.split("."))
        if not all(parts) or not 0 < len(parts) <= MAX_CASE_DEPTH:
            raise ParmfmfeError(f"{place}: the key must be names joined by dots, such as solver.tolerance.")
        _expand_mesh(table)
        parent = table
        for depth, part in enumerate(parts[:-1], start=1):
            parent = parent.setdefault(_existing(part, parent), {})
            if not isinstance(parent, dict):
                raise ParmfmfeError(f"{place}: {'.'.join(parts[:depth])} is not a table. Set it as a whole.")
        parent[_existing(parts[-1], parent)] = _plain(parse_value(parts[-1], value.strip()), place)
        paths.add(_prefixes(parts)[0])
    _expand_mesh(table)
    return frozenset(paths)


def _expand_mesh(table: dict[str, Any]) -> None:
    """Spell out mesh = FILE as a table, whose other keys an override can then set."""
    key = _existing("mesh", table)
    if isinstance(table.get(key), str) or is_meshio(table.get(key)):
        table[key] = {"file": table[key]}


def _existing(key: str, table: Mapping[str, Any]) -> str:
    """Return the table's own spelling of a key."""
    matches = [name for name in table if name.lower() == key.lower()]
    return matches[0] if len(matches) == 1 else key
