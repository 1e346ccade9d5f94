"""The look that all pictures share."""

import re

DOTS_PER_INCH = 140
INK = "#22262b"
# Shows where there is no mesh, or no value.
BLANK = "#eceae6"
LINE_COLOURS = (
    "#1f6fb2", "#e06c1f", "#2e9460", "#c23b53", "#7b5cb8", "#8a6545", "#d36fb0", "#6b7480", "#a8a325", "#22a7b8",
)  # fmt: skip
SETTINGS = {
    "font.size": 9.5,
    "figure.dpi": DOTS_PER_INCH,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.15,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#e3e5e8",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), INK),
}
HEADING = {"fontsize": 12, "fontweight": "bold", "horizontalalignment": "left"}
LONGEST_NAME = 40


def category_colours(count: int) -> list[str]:
    """Return a colour for each of some names. Past the distinct ones come paler shades, and then they repeat."""
    colours = [*LINE_COLOURS, *(f"{colour}80" for colour in LINE_COLOURS)]
    return [colours[number % len(colours)] for number in range(count)]


def literal(name: str) -> str:
    """Return a user's name as matplotlib will print it: it takes $ for mathematics, and hides labels like _this."""
    name = re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", name)
    name = name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
    return " " * name.startswith("_") + name.replace("$", r"\$")


def with_unit(quantity: str, unit: str) -> str:
    """Return an axis's label, such as "rate (m³/day)"."""
    unit = unit.replace("^2", "²").replace("^3", "³")
    return f"{quantity} ({literal(unit)})" if unit else quantity
