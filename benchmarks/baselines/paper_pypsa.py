"""The paper's case in PyPSA, with mean wind. Prints gen1's output in the first slot. Usage: paper_pypsa.py WIND.npz"""

import sys

import numpy as np
import pypsa

mean_wind = np.load(sys.argv[1])["mean"]
buy = np.array([1.40, 2.20, 4.70, 6.30, 8.50, 7.80, 5.60, 4.50])
network = pypsa.Network(snapshots=range(8))
network.add("Bus", "bus")
network.add("Load", "fixed", bus="bus", p_set=np.array([30, 34, 47, 60, 75, 67, 55, 43.0]))

generators, most, ramp = ["gen1", "gen2", "gen3"], np.array([70, 80, 85]), np.array([30, 35, 50])
limits = {"p_nom": most, "p_min_pu": [5, 5, 10] / most, "ramp_limit_up": ramp / most, "ramp_limit_down": ramp / most}
network.add(
    "Generator",
    generators,
    bus="bus",
    marginal_cost=[14, 20, 50],
    marginal_cost_quadratic=[0.006, 0.003, 0.004],
    **limits,
)
most = np.array([30, 50, 45])
limits = {"p_nom": most, "p_min_pu": -1, "p_max_pu": [-5, -8, -3] / most}
network.add(
    "Generator",
    ["load1", "load2", "load3"],
    bus="bus",
    marginal_cost=[20, 30, 17],
    marginal_cost_quadratic=[0.2, 0.3, 0.17],
    **limits,
)
network.add("Generator", "wind", bus="bus", p_nom=60, p_max_pu=mean_wind / 60, marginal_cost=0.8 * buy)
network.add("Generator", "shortfall", bus="bus", p_nom=60, p_max_pu=1 - mean_wind / 60, marginal_cost=buy)

model = network.optimize.create_model()
output = model["Generator-p"]
model.add_constraints(sum(output.loc[:, name] for name in generators) <= 235 - 6.66, name="reserve")
network.optimize.solve_model(solver_name="highs", log_to_console=False)
print(network.generators_t.p["gen1"].iloc[0])
