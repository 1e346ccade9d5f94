"""The keywords that the reader knows, by what it does with them."""

from parmfmfe.formats.eclipse.units import UNIT_SYSTEMS


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


SECTIONS = _names("RUNSPEC GRID EDIT PROPS REGIONS SOLUTION SUMMARY SCHEDULE OPTIMIZE")
# A GRDECL file has no section headings, and so stays in the section with no name.
GRID_SECTIONS = frozenset({"", "GRID", "EDIT"})
ARRAY_SECTIONS = GRID_SECTIONS | {"RUNSPEC", "PROPS", "REGIONS"}

LENGTH_UNITS = {"METRES": 1.0, "METERS": 1.0, "METRE": 1.0, "METER": 1.0, "M": 1.0}
LENGTH_UNITS |= {"FEET": 0.3048, "FT": 0.3048, "CM": 0.01}
FLAGS = _names("OIL WATER GAS DISGAS NONNC NOGRAV")

BLOCK_ARRAYS = _names("DX DY DZ TOPS")
PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
TRANSMISSIBILITIES = ("TRANX", "TRANY", "TRANZ")
# The multiplier of each face of a cell, in the order of the faces.
FACE_MULTIPLIERS = ("MULTX-", "MULTX", "MULTY-", "MULTY", "MULTZ-", "MULTZ")
MULTIPLIERS = frozenset({*FACE_MULTIPLIERS, "MULTPV"})
# The geometry and the rock give these, and a deck can only edit them.
DERIVED_ARRAYS = frozenset({*TRANSMISSIBILITIES, "PORV"})
# Cells for which these are not given take the value of the top layer.
COPIED_DOWN = frozenset({*PERMEABILITIES, "PORO"})
CELL_ARRAYS = BLOCK_ARRAYS | COPIED_DOWN | MULTIPLIERS | DERIVED_ARRAYS | _names("NTG ACTNUM SATNUM MINPVV")
REGION_ARRAYS = _names("FIPNUM PVTNUM EQLNUM ROCKNUM FLUXNUM MULTNUM IMBNUM OPERNUM ENDNUM MISCNUM PINCHNUM")
GEOMETRY_ARRAYS = _names("COORD ZCORN DXV DYV DZV DEPTHZ")
DEFAULT_ONE = _names("ACTNUM NTG SATNUM") | REGION_ARRAYS | MULTIPLIERS

REGION_EDITS = _names("EQUALREG ADDREG MULTIREG COPYREG OPERATER")
EDITS = REGION_EDITS | _names("EQUALS ADD MULTIPLY COPY MINVALUE MAXVALUE OPERATE COPYBOX")

# Keywords that are kept as they stand, with one record or with records up to an empty one. First those of a grid,
GRID_RECORD = _names("GRIDOPTS")
GRID_RECORDS = _names("FAULTS MULTFLT MULTREGT MULTREGP NNC EDITNNC EDITNNCR")
# then those that count only where the deck is run as a model. Of a table for each region, the first is kept.
MODEL_RECORD = _names("START PINCH MINPV MINPORV PVTW DENSITY GRAVITY PVCDO PVDO PVDG RSVD PBVD EQUIL")
MODEL_RECORDS = _names("PVTO PVTG")
SCHEDULE_RECORD = _names("TSTEP TIME")
SCHEDULE_RECORDS = _names(
    "DATES WELSPECS COMPDAT COMPLUMP WELOPEN WPIMULT WELTARG WCONPROD WCONINJE WCONHIST WCONINJH WLIST WEFAC WELSPECL"
)

# The records of these hold names that could be taken for keywords, so they are passed over whole.
NAME_LISTS = _names("RPTGRID RPTGRIDL RPTINIT RPTPROPS RPTREGS RPTSOL RPTISOL RPTRST RPTSCHED GDORIENT")
# Keywords that open a part to pass over, and the keyword that ends it.
BLOCKS = dict.fromkeys(_names("CARFIN RADFIN RADFIN4 REFINE"), "ENDFIN")
BLOCKS |= dict.fromkeys(_names("ACTION ACTIONG ACTIONR ACTIONS ACTIONW ACTIONX DELAYACT"), "ENDACTIO")

REFUSED = {
    "RADIAL": "radial grids are not supported. Export the grid with COORD and ZCORN",
    "SPIDER": "spider grids are not supported. Export the grid with COORD and ZCORN",
}

# Any other keyword of the GRID and EDIT sections, or of a model's schedule, earns a warning. So a list that lacks
# one errs on the safe side.
HARMLESS = _names(
    "ECHO NOECHO INIT GRIDFILE NOGGF NEWTRAN OLDTRAN OLDTRANR MESSAGES MESSAGE GDORIENT COORDSYS FAULTS "
    "NOWARN WARN EXTRAPMS DEBUG ENDSKIP ENDFIN COLUMNS FORMFEED UNIFOUT UNIFIN START SKIP300 "
    "TUNING TUNINGDP NEXTSTEP NUPCOL GRUPTREE DRSDT DRVDT VAPPARS VFPPROD VFPINJ WRFT WRFTPLT WPAVE COMPORD SAVE "
    "SKIPREST OPTIONS ZIPPY2 ZIPP2OFF WTRACER WTEMP RPTONLY"
)

_CONSEQUENCES = {
    "the flow between cells is not scaled or replaced": (
        "MULTFLT MULTREGT THPRES THPRESFT PERMXY PERMYZ PERMZX PERMXX PERMYY PERMZZ ROCKCOMP"
    ),
    "depths and thicknesses come from the geometry alone": "DEPTH DZNET",
    "small cells are kept, unless the deck is the case's `model`": "MINPV MINPVV MINPORV",
    "cells connect across layers of no thickness and no others, unless the deck is the case's `model`": "PINCH",
    "only PINCH decides which cells connect across thin layers": "PINCHREG PINCHOUT PINCHXY",
    "local grids are left out": "CARFIN RADFIN RADFIN4 REFINE COARSEN COMPDATL",
    "each cell holds one medium": "DUALPORO DUALPERM",
    "give aquifers, sources and boundary conditions in a case file": (
        "AQUCT AQUFETP AQUFET AQUFLUX AQUANCON AQUNUM AQUCON AQUCHWAT BC BCCON BCPROP SOURCE"
    ),
    "give wells as [well.NAME] in the case, or make the deck the case's `model`": (
        "WELSPECS COMPDAT WCONPROD WCONINJE WCONHIST WCONINJH"
    ),
}
UNHONOURED = {name: consequence for consequence, names in _CONSEQUENCES.items() for name in names.split()}

# What words on a keyword's own line are: its data, or a remark that simulators pass over.
TAKE_WORDS = _names("GRIDUNIT MAPUNITS FILEUNIT GDFILE IMPORT")
TAKE_NUMBERS = CELL_ARRAYS | REGION_ARRAYS | GEOMETRY_ARRAYS
TAKE_REMARKS = _names("SPECGRID DIMENS MAPAXES BOX ENDBOX SKIP ENDSKIP ENDFIN").union(
    SECTIONS, UNIT_SYSTEMS, TAKE_NUMBERS, EDITS, REFUSED, UNHONOURED, GRID_RECORDS, SCHEDULE_RECORDS
)


def is_cell_array(name: str) -> bool:
    """Tell whether a deck may make this array by an edit. It may have its own FIP regions and WORK arrays."""
    return name in CELL_ARRAYS or name in REGION_ARRAYS or name.startswith(("FIP", "WORK"))
