"""Draws docs/images/method.png: house prices, of which a twentieth got an extra zero."""

import sys

import numpy as np
from census import load
from matplotlib import pyplot

from torch_robust_newton.sklearn import RobustNewtonRegressor

FEATURES = "lotSize+age+landValue+livingArea+bedrooms+bathrooms+waterfront+centralAir"
table = load(f"mosaicData/SaratogaHouses linear price ~ {FEATURES}")
X, y = table.X, table.y / 1000
is_wrong = np.arange(len(y)) % 20 == 0
y[is_wrong] *= 10
model = RobustNewtonRegressor().fit(X, y)

predicted, aside = model.predict(X), model.outliers_
figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, top in zip(axes, (1.05 * y.max(), 900)):
    ax.scatter(predicted[~aside], y[~aside], s=6, color="tab:blue", alpha=0.5, label="kept")
    ax.scatter(predicted[aside], y[aside], s=18, marker="x", color="tab:red", label="set aside")
    ax.axline((0, 0), slope=1, color="black", linewidth=1, label="the fit")
    ax.set(xlabel="predicted price, $1,000", ylabel="recorded price, $1,000", ylim=(0, top))
axes[0].set_title(f"{(aside & is_wrong).sum()} of the {is_wrong.sum()} wrong prices are set aside")
axes[1].set_title(f"and {(aside & ~is_wrong).sum()} of the {(~is_wrong).sum():,} right ones")
axes[0].legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "docs/images/method.png", dpi=110)
