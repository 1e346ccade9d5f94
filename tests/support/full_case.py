"""A case file that uses nearly every table."""

FULL_CASE = """order = 3
[mesh]
cells = [6, 4]
size = ["1200 ft", 400]
map = ["x + 0.1*y", "y"]
thickness = "10 m"
[fluid]
viscosity = "1 cP"
density = "1000 kg/m^3"
gravity = [0, -9.81]
[medium]
permeability = { file = "k.txt", unit = "mD" }
source = { formula = "sin(x)*t", unit = "1/day" }
porosity = 0.2
storage = "2e-10 1/Pa"
[region.clay]
where = "x > 100"
permeability = ["1 mD", "0.1 mD"]
[boundary.xmin]
pressure = "200 bar"
conductance = 1e-12
[boundary.recharge]
where = "y > 399.9"
flux = "-1 mm/day"
[well.P1]
at = [250, 300]
radius = "0.1 m"
rate = "-500 m^3/day"
[time]
end = "30 day"
steps = 60
growth = 1.2
initial = "steady"
[transport]
time_of_flight = true
particles = [[10, 20], [10, 40]]
[solver]
tolerance = 1e-10
[output]
probes = { piezometer = [120, 300] }
"""
