"""Draws the README's picture. Run it from the project's folder."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import conicdesign as cd

rng = np.random.default_rng(0)
places = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (144, 2)))
network = cd.Exposure.from_coordinates(places, 1.5, metric="planar", normalize=True)
problem = cd.Problem(network, other={})
designs = {"coin flips": cd.bernoulli(problem), "the design": cd.implement(cd.solve(problem))}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
for ax, (name, design) in zip(axes, designs.items(), strict=False):
    cd.plots.network(network, design.draw(seed=1), ax, positions=places)
    ax.set_title(f"One draw of {name}")
cd.plots.variation(designs, axes[2]).set_xlabel("share of a unit's neighbours that are treated")
figure.savefig("docs/design.png", dpi=120, metadata={"Software": None})
