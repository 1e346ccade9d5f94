"""The seconds that `result.velocity` takes at 5,000 points, in thin layers that are flat or that dip by 20 degrees."""

import json
import timeit

import numpy as np

import parmfmfe

SIZE = [2000, 2000, 25]


def seconds(degrees: float) -> float:
    slope = np.tan(np.radians(degrees))
    mesh = {"cells": [20, 20, 50], "size": SIZE, "map": ["x", "y", f"z + {slope} * x"]}
    boundary = {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}}
    result = parmfmfe.solve({"order": 1, "mesh": mesh, "medium": {"permeability": 1}, "boundary": boundary})
    points = np.random.default_rng(0).random((5000, 3)) * SIZE
    points[:, 2] += slope * points[:, 0]
    return min(timeit.repeat(lambda: result.velocity(points), number=1, repeat=3))


if __name__ == "__main__":
    print(json.dumps({"flat": seconds(0), "dipping": seconds(20)}))
