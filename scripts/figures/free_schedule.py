"""The final stretch of a run that adds the least noise to the bound, with every step's factor free."""

import math
from itertools import accumulate

import numpy as np


def optimal_factors(norms: np.ndarray) -> np.ndarray:
    """The factors, the first being 1, with the least noise for their sum. Exact, by dynamic programming.

    Earlier steps feel these only through their sum, so the shape is the same after any history. The noise of
    the best steps from k on is c_k·R_k. A step that leaves the share u of R_k adds G²(1 - u)²/u + c_{k+1}·u
    for each unit of it, which is least at u = G/√(G² + c_{k+1}); and c_T = G².
    """

    def cost(later: float, norm: float) -> float:
        return 2 * norm * later / (math.sqrt(norm * norm + later) + norm)

    costs = accumulate(map(float, norms[-2::-1]), cost, initial=float(norms[-1]) ** 2)
    later = np.fromiter(costs, np.float64, norms.size)[-2::-1]
    norms = norms[:-1]
    root = np.sqrt(norms * norms + later)
    spent = np.append(later / (root * (root + norms)), 1.0)  # 1 - u, without the cancellation
    factors = spent * np.cumprod(np.append(1.0, norms / root))
    return factors / factors[0]
