"""The paper's case as a plain central script. Usage: paper_cvxpy.py WIND.npz SOLVER"""

import sys

import cvxpy as cp
import numpy as np

wind = np.load(sys.argv[1])
demand = np.array([30, 34, 47, 60, 75, 67, 55, 43])
buy = np.array([1.40, 2.20, 4.70, 6.30, 8.50, 7.80, 5.60, 4.50])
sell = 0.8 * buy
generation, load, promise = cp.Variable((8, 3)), cp.Variable((8, 3)), cp.Variable(8)

cost = cp.sum(cp.square(generation) @ np.array([0.006, 0.003, 0.004]) + generation @ np.array([14, 20, 50]))
cost += cp.sum(cp.square(load) @ np.array([0.20, 0.30, 0.17]) - load @ np.array([20, 30, 17]))
cost += (buy - sell) / 2 @ cp.mean(cp.abs(promise[:, None] - wind["samples"].T), axis=1)
cost += (buy + sell) / 2 @ (promise - wind["mean"])
constraints = [
    generation >= np.array([[5, 5, 10]]),
    generation <= np.array([[70, 80, 85]]),
    cp.abs(cp.diff(generation, axis=0)) <= np.array([[30, 35, 50]]),
    load >= np.array([[5, 8, 3]]),
    load <= np.array([[30, 50, 45]]),
    promise >= 0,
    promise <= 60,
    235 - cp.sum(generation, axis=1) >= 6.66,
    cp.sum(generation, axis=1) + promise == cp.sum(load, axis=1) + demand,
]
print(cp.Problem(cp.Minimize(cost), constraints).solve(solver=sys.argv[2]))
