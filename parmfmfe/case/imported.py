"""The keys of a case that starts from a simulator's model: `model` and `date`."""

import datetime
from contextlib import suppress

from parmfmfe.case.model import ModelFile
from parmfmfe.case.section import Entry, Section

# The suffix of each kind of model, and the package in `importers` that reads it.
MODEL_SUFFIXES = {
    ".data": "eclipse",
    ".nam": "modflow",
}
# The kinds of model that speak of heads and conductivities.
GROUNDWATER_MODELS = frozenset({"modflow"})


def is_model_name(name: str) -> bool:
    """Tell whether a file's name is that of a simulator's model."""
    return name.lower().endswith(tuple(MODEL_SUFFIXES))


def read_model_file(top: Section) -> ModelFile | None:
    """Return the model that the case names, if any, and leave its path absolute in the table."""
    if "model" not in top:
        if "date" in top:
            raise top["date"].error('this picks a date of a model\'s schedule. Add model = "FIELD.DATA", or remove it.')
        return None
    entry = top["model"]
    path = entry.document.find_file(entry.text(), entry.keys)
    if not is_model_name(path.name):
        raise entry.error(
            f"the name of a model ends in {' or '.join(MODEL_SUFFIXES)}, in any letter case. "
            'For a mesh alone, write file = "..." under [mesh].'
        )
    top.entry.value["model"] = str(path)
    date = _read_date(top["date"]) if "date" in top else None
    return ModelFile(path, MODEL_SUFFIXES[path.suffix.lower()], date, top["date"].place if date else entry.place)


def _read_date(entry: Entry) -> datetime.datetime:
    if isinstance(entry.value, str | datetime.date):
        with suppress(ValueError):
            return datetime.datetime.fromisoformat(str(entry.value).strip()).replace(tzinfo=None)
    raise entry.expected("a date, such as 2004-06-01")
