"""Where the water goes, and when it arrives: the time of flight, shares of inlets and wells, and particles."""
