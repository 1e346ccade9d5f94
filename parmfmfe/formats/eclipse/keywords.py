"""The keywords that the reader knows, by what it does with them."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


SECTIONS = _names("RUNSPEC GRID EDIT PROPS REGIONS SOLUTION SUMMARY SCHEDULE OPTIMIZE")
# A GRDECL file has no section headings, and so stays in the section with no name.
GRID_SECTIONS = frozenset({"", "GRID", "EDIT"})
ARRAY_SECTIONS = GRID_SECTIONS | {"RUNSPEC", "PROPS", "REGIONS"}

UNIT_SYSTEMS = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.3048, "LAB": 0.01}
LENGTH_UNITS = {"METRES": 1.0, "METERS": 1.0, "METRE": 1.0, "METER": 1.0, "M": 1.0}
LENGTH_UNITS |= {"FEET": 0.3048, "FT": 0.3048, "CM": 0.01}

BLOCK_ARRAYS = _names("DX DY DZ TOPS")
PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
CELL_ARRAYS = BLOCK_ARRAYS | _names("PERMX PERMY PERMZ PORO NTG ACTNUM SATNUM")
REGION_ARRAYS = _names("FIPNUM PVTNUM EQLNUM ROCKNUM FLUXNUM MULTNUM IMBNUM OPERNUM ENDNUM MISCNUM PINCHNUM")
GEOMETRY_ARRAYS = _names("COORD ZCORN DXV DYV DZV DEPTHZ")
DEFAULT_ONE = _names("ACTNUM NTG") | REGION_ARRAYS | {"SATNUM"}

EDITS = _names("EQUALS ADD MULTIPLY COPY MINVALUE MAXVALUE")

# The records of these hold names that could be taken for keywords, so they are passed over whole.
ONE_RECORD = _names("RPTGRID RPTGRIDL RPTINIT RPTPROPS RPTREGS RPTSOL RPTISOL RPTRST RPTSCHED")
MANY_RECORDS = _names("OPERATE OPERATER EQUALREG ADDREG MULTIREG COPYREG COPYBOX FAULTS MULTFLT")
LOCAL_GRIDS = _names("CARFIN RADFIN RADFIN4 REFINE")

REFUSED = {
    "RADIAL": "radial grids are not supported. Export the grid with COORD and ZCORN",
    "SPIDER": "spider grids are not supported. Export the grid with COORD and ZCORN",
    "GDFILE": "it takes the grid from a binary file, which is not supported. Export the grid as GRDECL text",
}

# Any other keyword of the GRID and EDIT sections earns a warning, so a list that lacks one errs on the safe side.
HARMLESS = _names(
    "ECHO NOECHO INIT GRIDFILE NOGGF NEWTRAN OLDTRAN OLDTRANR NONNC MESSAGES MESSAGE GDORIENT COORDSYS FAULTS "
    "NOWARN WARN EXTRAPMS DEBUG ENDSKIP ENDFIN COLUMNS FORMFEED UNIFOUT UNIFIN OIL WATER GAS START"
)

_CONSEQUENCES = {
    "the flow between cells is not scaled or replaced": (
        "MULTX MULTY MULTZ MULTX- MULTY- MULTZ- MULTFLT MULTREGT TRANX TRANY TRANZ THPRES THPRESFT "
        "PERMXY PERMYZ PERMZX PERMXX PERMYY PERMZZ ROCKCOMP"
    ),
    "only cells that share a face are connected": "NNC EDITNNC EDITNNCR",
    "pore volumes and depths come from the geometry, PORO and NTG alone": "PORV MULTPV MULTREGP DEPTH DZNET",
    "small cells are kept": "MINPV MINPVV MINPORV",
    "cells connect across layers of no thickness, and across no others": "PINCH PINCHREG PINCHOUT PINCHXY",
    "the arrays that it edits are left as they were": "OPERATE OPERATER EQUALREG ADDREG MULTIREG COPYREG COPYBOX",
    "local grids are left out": "CARFIN RADFIN RADFIN4 REFINE COARSEN",
    "each cell holds one medium": "DUALPORO DUALPERM",
    "binary files are not read": "IMPORT",
    "give aquifers and boundary conditions as [boundary.NAME] in the case": (
        "AQUCT AQUFETP AQUFET AQUFLUX AQUANCON AQUNUM AQUCON AQUCHWAT BC BCCON BCPROP"
    ),
    "give wells and sources as [well.NAME] in the case": (
        "WELSPECS WELSPECL COMPDAT COMPDATL WCONPROD WCONINJE WCONHIST WCONINJH SOURCE"
    ),
}
UNHONOURED = {name: consequence for consequence, names in _CONSEQUENCES.items() for name in names.split()}

# What words on a keyword's own line are: its data, or a remark that simulators pass over.
TAKE_WORDS = _names("GRIDUNIT MAPUNITS FILEUNIT")
TAKE_REMARKS = _names("SPECGRID DIMENS MAPAXES BOX ENDBOX SKIP ENDSKIP ENDFIN").union(
    SECTIONS, UNIT_SYSTEMS, CELL_ARRAYS, REGION_ARRAYS, GEOMETRY_ARRAYS, EDITS, REFUSED, UNHONOURED
)
