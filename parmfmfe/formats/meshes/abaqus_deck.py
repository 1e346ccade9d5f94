"""Cut an Abaqus input file into keyword blocks, and sort those by the instance that they describe."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import damaged
from parmfmfe.formats.meshes.numbers import parse_lines
from parmfmfe.limits import MAX_INCLUDE_DEPTH
from parmfmfe.text import read_text, resolve_path

# A keyword line that ends in a comma goes on, if the next line starts with a parameter.
_KEYWORD = re.compile(r"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*(?:[a-z][a-z ]*=|generate\b|internal\b)))*.*)", re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "PART", "ASSEMBLY")
_MOST_INCLUDES = 10_000


@dataclass(frozen=True)
class Block:
    """A keyword and its parameters' names, in upper case without blanks, and the data lines that follow."""

    keyword: str
    parameters: dict[str, str]
    body: str
    path: Path
    line: int

    @property
    def place(self) -> str:
        return f"*{self.keyword.capitalize()} on line {self.line} of {self.path.name}"

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise damaged(f"{self.place} lacks {parameter}=")
        return self.parameters[parameter]

    def numbers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the numbers as parse_lines does. An empty field is zero."""
        return parse_lines(re.sub(r",(?=[ \t]*,)", ",0", self.body).replace(",", " "), self.line)

    def rows(self) -> list[list[str]]:
        """Return the fields of each line, for data that may hold names."""
        rows = ([_unquoted(word) for word in _FIELD.findall(line) if word.strip()] for line in self.body.split("\n"))
        return [row for row in rows if row]


@dataclass(frozen=True)
class Instance:
    """The blocks of a part and of one use of it. The first instance has no name: it is all that is in no other."""

    name: str
    placement: Block | None = None
    blocks: list[Block] = field(default_factory=list)


def read_instances(path: Path) -> tuple[list[Instance], list[str]]:
    """Return the instances, and warnings."""
    instances = [Instance("")]
    parts: dict[str, Instance] = {}
    used = set()
    current, opening = instances[0], None
    blocks = _read_blocks(path, 0, [])
    warnings = _check_ending(blocks[-1])
    for block in blocks:
        if block.keyword in ("PART", "INSTANCE"):
            if opening:
                break
            current, opening = Instance(block.required("NAME")), block
        if block.keyword == "PART":
            parts[current.name.upper()] = current
        elif block.keyword == "INSTANCE":
            part = block.required("PART").upper()
            if part not in parts:
                raise damaged(f"{block.place} uses the part '{block.required('PART')}', which is not defined")
            used.add(part)
            current = Instance(current.name, block, list(parts[part].blocks))
            instances.append(current)
        elif block.keyword in ("ENDPART", "ENDINSTANCE"):
            current, opening = instances[0], None
        else:
            current.blocks.append(block)
    keywords = [block.keyword for block in instances[0].blocks]
    if opening or keywords.count("ASSEMBLY") > keywords.count("ENDASSEMBLY"):
        raise damaged(f"{opening.place if opening else '*Assembly'} has no *End")
    if not used:
        return [*instances, *parts.values()], warnings
    unused = [part.name for key, part in parts.items() if key not in used]
    warnings += [f"The part '{name}' has no instance in the assembly, and is left out." for name in unused]
    return instances, warnings


def _check_ending(last: Block) -> list[str]:
    """Refuse a file that ends on a keyword of the mesh. Returns a warning if it may end within that keyword's data."""
    if not last.keyword or not any(keyword.startswith(last.keyword) for keyword in _MESH_KEYWORDS):
        return []
    if not last.body.strip():
        if last.keyword in ("NSET", "ELSET") and last.parameters:  # A set may be empty.
            return []
        raise damaged(f"it ends at {last.place}, with no data")
    if last.body.rstrip(" \t").endswith("\n"):
        return []
    return [f"The file ends in the data of {last.place} with no line break: it may be cut short."]


def _read_blocks(path: Path, depth: int, opened: list[Path]) -> list[Block]:
    """Return the blocks of a file with its includes in place. The first holds the data before any keyword."""
    opened.append(path)
    if depth > MAX_INCLUDE_DEPTH or len(opened) > _MOST_INCLUDES:
        raise ParmfmfeError(
            f"includes may go {MAX_INCLUDE_DEPTH} deep and number {_MOST_INCLUDES}. Does {path.name} include itself?"
        )
    preamble, *pieces = _KEYWORD.split(re.sub(r"\n[ \t]*\*\*.*", "\n", "\n" + read_text(path)))
    blocks = [Block("", {}, preamble, path, 0)]
    line = preamble.count("\n") + 1
    for header, body in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *words = _FIELD.findall(header) or [""]
        pairs = (word.partition("=") for word in words)
        parameters = {_plain(name): _unquoted(value) for name, _, value in pairs}
        line += header.count("\n")
        block = Block(_plain(keyword), parameters, "", path, line)
        if block.keyword != "INCLUDE":
            blocks.append(block)
        if block.keyword == "INCLUDE" or ("INPUT" in parameters and block.keyword in ("NODE", "ELEMENT")):
            name = block.required("INPUT")
            # Abaqus looks beside the main file; other programs write names relative to the file that includes.
            beside_main = resolve_path(name, opened[0].parent)
            first, *others = _read_blocks(
                beside_main if beside_main.exists() else resolve_path(name, path.parent), depth + 1, opened
            )
            _extend(blocks, first.body, first.path, first.line)
            blocks += others
        _extend(blocks, body, path, line)
        line += body.count("\n") + 1
    return blocks


def _extend(blocks: list[Block], body: str, path: Path, line: int) -> None:
    """Add data lines to the last block, whose place becomes theirs if it had none."""
    last = blocks[-1]
    if body.strip():
        blocks[-1] = (
            replace(last, body=last.body + body) if last.body else replace(last, body=body, path=path, line=line)
        )


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def _unquoted(word: str) -> str:
    return word.strip().replace('"', "")
