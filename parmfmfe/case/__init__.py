"""From a TOML file or a dict to a frozen `Case`: keys, units, formulas and fields."""
