"""`parmfmfe example`: list the shipped examples, or copy one into the current folder."""

import re
from pathlib import Path

from parmfmfe.case.load import example_names, example_path
from parmfmfe.errors import ParmfmfeError


def run_example(name: str | None) -> int:
    if name is None:
        for each in example_names():
            print(f"{each:<14}{example_path(each).read_text().splitlines()[0].removeprefix('# ')}")
        print("\nSolve one with `parmfmfe NAME`, or copy it here with `parmfmfe example NAME`.")
        return 0
    case = example_path(name.removesuffix(".toml"))
    named = (case.parent / file for file in dict.fromkeys(re.findall(r'"([\w-]+\.[A-Za-z]+)"', case.read_text())))
    files = [case, *(path for path in named if path.is_file())]
    try:
        for path in files:
            if Path(path.name).exists() and Path(path.name).read_bytes() != path.read_bytes():
                raise ParmfmfeError(f"{path.name}: there is such a file here already. Move it, or use another folder.")
        for path in files:
            Path(path.name).write_bytes(path.read_bytes())
    except OSError as error:
        raise ParmfmfeError(
            f"{error.filename}: cannot copy the example: {error.strerror}. Use another folder."
        ) from None
    print(f"Wrote {', '.join(path.name for path in files)}. Solve it with: parmfmfe {case.name}")
    return 0
