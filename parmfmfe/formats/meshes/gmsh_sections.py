"""Cut a Gmsh file, text or binary, into its sections."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import damaged
from parmfmfe.formats.meshes.numbers import Stream, parse_numbers
from parmfmfe.text import read_text

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t\r]*\n")
_OPENING = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")


@dataclass(frozen=True)
class Section:
    """The bytes between $Name and $EndName. types gives the binary type of each kind of number, if not text."""

    name: str
    body: bytes
    line: int
    types: dict[str, str] | None

    def stream(self) -> Stream:
        if self.types:
            return Stream(memoryview(self.body), f"${self.name}", self.types)
        return Stream(parse_numbers(self.body.decode(errors="replace"), self.line), f"${self.name}")

    def counted_lines(self) -> tuple[list[str], "Section"]:
        """Split off a count and that many lines of text, which even a binary file has. Returns them and the rest."""
        count, rest = self.count()
        *lines, body = rest.body.split(b"\n", count)
        if len(lines) < count:
            raise damaged(f"${self.name} ends before the {count} entries that it announces")
        decoded = [line.decode(errors="replace").strip() for line in lines]
        return decoded, Section(self.name, body, rest.line + count, self.types)

    def count(self) -> tuple[int, "Section"]:
        """Split off a line of text that holds a count. Returns it and the rest."""
        match = re.match(rb"\s*(\d{1,18})[ \t\r]*\n", self.body)
        if not match:
            raise damaged(f"${self.name} lacks a count on line {self.line}")
        return int(match[1]), Section(
            self.name, self.body[match.end() :], self.line + match[0].count(b"\n"), self.types
        )


def read_sections(path: Path) -> tuple[float, list[Section]]:
    """Return the version of the format, and the sections in order."""
    data = path.read_bytes()
    header = _FORMAT.search(data)
    types = None
    if header and header[2] == b"1":
        byte_order = "<" if data[header.end() : header.end() + 4] == np.array(1, "<i4").tobytes() else ">"
        size = 4 if header[3] == b"4" else 8
        types = {"int": f"{byte_order}i4", "size": f"{byte_order}u{size}", "real": f"{byte_order}f8"}
    else:
        data = read_text(path).encode()
        header = _FORMAT.search(data)
    if not header and b"$NOD" not in data:
        raise ParmfmfeError("it has no valid $MeshFormat section, so it is not a Gmsh mesh. Save it again from Gmsh")
    version = float(header[1]) if header else 1.0
    if not (1 <= version < 3 or 4 <= version <= 4.1):
        raise ParmfmfeError(f"Gmsh format {version:g} is not known. Save the mesh in format 2.2 or 4.1")

    sections = []
    position, line = 0, 1
    while opening := _OPENING.search(data, position):
        name = opening[1].decode()
        closing = f"$END{name}" if version == 1 else f"$End{name}"
        line += data.count(b"\n", position, opening.end())
        end = data.find(closing.encode(), opening.end())
        if end < 0:
            raise damaged(f"${name}{'' if types else f' on line {line - 1}'} has no {closing}")
        sections.append(Section(name, data[opening.end() : end], line, types))
        line += sections[-1].body.count(b"\n")
        position = end + len(closing)
    if b"$" in data[position:]:
        raise damaged("it ends in the name of a section")
    return version, sections
