"""pyMOR's own reductor and greedy on its thermal block, certified in the full H1 norm. Serial.

In that norm the usual min(mu) is no lower bound of the coercivity constant. It needs the extra
`pymor`. The plot goes to output/.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymor.basic as pm

import dolfinx_coercivity as dc
from dolfinx_coercivity.pymor import as_functional, from_pymor

small = "--small" in sys.argv
pm.set_log_levels({"pymor": "WARN"})
problem = pm.thermal_block_problem((2, 2))
fom, _ = pm.discretize_stationary_cg(problem, diameter=1 / 8 if small else 1 / 40)
space, product = fom.parameters.space(0.1, 1), fom.h1_0_product

op = from_pymor(fom.operator, space, product=product, rhs=fom.rhs)
alpha = dc.coercivity(op, rtol=0.05)
print(f"{op.size} unknowns, {op.num_terms} terms\n{alpha}")

reductor = pm.CoerciveRBReductor(fom, product=product, coercivity_estimator=as_functional(alpha))
last = 4 if small else 20
pm.rb_greedy(fom, reductor, space.sample_uniformly(2 if small else 4), max_extensions=last)

fresh = space.sample_randomly(10 if small else 100)
exact = [fom.solve(mu) for mu in fresh]
figure, axes = plt.subplots(layout="constrained")
print(f"{len(fresh)} fresh parameters: largest values, and the effectivity's range and median")
print("size     error  estimate |     min  median     max")
for size in np.linspace(1, last, 4).astype(int).tolist():
    rom = reductor.reduce(size)
    reduced = [reductor.reconstruct(rom.solve(mu)) for mu in fresh]
    errors = np.ravel([(u - w).norm(product) for u, w in zip(exact, reduced, strict=True)])
    estimates = np.ravel([rom.estimate_error(mu) for mu in fresh])
    effectivities = " ".join(f"{x:7.1f}" for x in np.percentile(estimates / errors, [0, 50, 100]))
    print(f"{size:4} {errors.max():9.1e} {estimates.max():9.1e} | {effectivities}")
    if (errors > estimates).any():
        raise SystemExit("An estimate is below the error.")
    axes.loglog(errors, estimates, ".", label=f"{size} functions")
axes.axline((1, 1), (10, 10), color="gray", label="bound = error")
axes.set(xlabel="true H1 error", ylabel="its bound")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/pymor_reductor.png")
