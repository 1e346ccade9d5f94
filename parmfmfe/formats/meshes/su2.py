"""Read SU2 meshes, with one zone or several."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.formats.meshes.contents import Contents, Elements, Groups, damaged, join_parts
from parmfmfe.formats.meshes.numbers import parse_lines, whole_numbers
from parmfmfe.formats.meshes.vtk_cells import vtk_elements
from parmfmfe.text import read_text

_KEYWORD = re.compile(r"\n[ \t]*([A-Za-z_][A-Za-z_0-9]*)[ \t]*=(.*)")

Entry = tuple[str, str, str, int]
"""A keyword, its value, the text up to the next keyword, and its line."""


def read_su2(path: Path) -> Contents:
    preamble, *pieces = _KEYWORD.split("\n" + re.sub(r"%.*", "", read_text(path)))
    line = preamble.count("\n") + 1
    zones: list[list[Entry]] = []
    announced = None
    for keyword, value, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        entry = (keyword.upper(), value.strip(), body, line)
        if entry[0] == "NZONE":
            announced = _count(entry)
        elif entry[0] == "NDIME":
            zones.append([])
        if zones:
            zones[-1].append(entry)
        line += body.count("\n") + 1
    if not zones:
        raise damaged("it has no line NDIME=")
    if announced not in (None, len(zones)):
        raise damaged(f"NZONE announces {announced} zones and the file holds {len(zones)}")
    return join_parts([_read_zone(zone, str(index) if len(zones) > 1 else None) for index, zone in enumerate(zones, 1)])


def _read_zone(entries: list[Entry], region: str | None) -> Contents:
    by_keyword = {entry[0]: entry for entry in entries}
    for keyword in ("NELEM", "NPOIN", "NMARK"):
        if keyword not in by_keyword:
            raise damaged(f"it has no line {keyword}=")
    dimension = _count(by_keyword["NDIME"])
    values, starts, sizes = _rows(by_keyword["NPOIN"])
    if dimension not in (2, 3) or (sizes < dimension).any():
        raise damaged(f"the points after line {by_keyword['NPOIN'][3]} do not have the 2 or 3 coordinates of NDIME")
    points = values[starts[:, None] + np.arange(dimension)]
    cells = _elements(by_keyword["NELEM"])

    markers: Groups = []
    name = ""
    for entry in entries:
        if entry[0] == "MARKER_TAG":
            name = entry[1].strip("\"'")
        elif entry[0] == "MARKER_ELEMS":
            markers.append((name or str(len(markers) + 1), _elements(entry).corners[:, :4]))
            name = ""
    if len(markers) != _count(by_keyword["NMARK"]):
        raise damaged(f"NMARK announces {_count(by_keyword['NMARK'])} markers and the file holds {len(markers)}")
    return Contents(points, cells, [(region, np.arange(len(cells)))] if region else [], markers)


def _count(entry: Entry) -> int:
    keyword, value, _, line = entry
    match = re.match(r"[0-9]{1,18}(?!\S)", value)
    if not match:
        raise damaged(f"{keyword} on line {line} needs a count, not {value[:40]!r}")
    return int(match[0])


def _rows(entry: Entry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    keyword, _, body, line = entry
    values, starts, sizes = parse_lines(body, line)
    if len(starts) != _count(entry):
        raise damaged(f"{keyword} on line {line} announces {_count(entry)} rows and {len(starts)} follow")
    return values, starts, sizes


def _elements(entry: Entry) -> Elements:
    """Read rows of a VTK type, nodes and perhaps a number."""
    values, starts, sizes = _rows(entry)
    values = whole_numbers(values, f"{entry[0]} on line {entry[3]}")
    elements = vtk_elements(values[starts], values, starts + 1, sizes - 1)
    elements.curved[:] = False
    return elements
