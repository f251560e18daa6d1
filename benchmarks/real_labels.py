"""Labels that people or rules really got wrong, beside a tuned logistic regression and cleanlab.

Each `.npz` file in the folder holds five arrays, in this order: the training features, their given
labels, their true labels, the test features, and the test labels. Labels count from 0.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from cleanlab.filter import find_label_issues
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

from torch_robust_newton.sklearn import RobustNewtonClassifier

# The share of the rows, from the top of the ranking, whose labels are corrected.
RELABELLED = 0.2


def measure(path: Path) -> dict[str, float]:
    arrays = (a.astype(float if a.ndim == 2 else int) for a in np.load(path).values())
    X, given, truth, test_X, test_y = arrays
    is_wrong, began = given != truth, time.process_time()

    def error(model: LogisticRegression | RobustNewtonClassifier) -> float:
        return 100 * np.mean(model.predict(test_X) != test_y)

    def precision(ranking: np.ndarray) -> float:
        return 100 * average_precision_score(is_wrong[ranking], -np.arange(len(ranking)))

    grid = np.logspace(-4, 0, 9)
    plain = LogisticRegressionCV(Cs=grid, scoring="neg_log_loss", max_iter=200).fit(X, given)
    peer = LogisticRegression(C=np.ravel(plain.C_)[0], max_iter=200)
    held_out = cross_val_predict(peer, X, given, method="predict_proba")
    kept = ~find_label_issues(given, held_out, n_jobs=1)
    peer.fit(X[kept], given[kept])
    middle, ours = time.process_time(), RobustNewtonClassifier().fit(X, given)
    seconds, ranking = time.process_time() - middle, ours.suspects_["row"]

    mended, top = given.copy(), ranking[: int(RELABELLED * len(given))]
    mended[top] = truth[top]
    return {
        "wrong, %": 100 * is_wrong.mean(),
        "our error": error(ours),
        "plain": error(plain),
        "cleanlab": error(peer),
        "ours, relabelled": error(RobustNewtonClassifier().fit(X, mended)),
        "our ranking": precision(ranking),
        "cleanlab's": precision(get_label_quality_scores(given, held_out).argsort()),
        "time ratio": seconds / (middle - began),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.npz"))
    if not paths:
        parser.error("the folder holds no .npz file")
    warnings.simplefilter("ignore")  # the peers' notices of convergence and deprecation
    RobustNewtonClassifier().fit(np.eye(4), [0, 1, 0, 1])  # torch loads much on its first use
    rows = {path.stem: measure(path) for path in paths}
    names = list(rows[paths[0].stem])
    rows["mean"] = {name: np.mean([row[name] for row in rows.values()]) for name in names}
    print("| set |", " | ".join(names), "|\n|" + " --- |" * (1 + len(names)))
    for name, row in rows.items():
        print(f"| {name} |", " | ".join(f"{value:.1f}" for value in row.values()), "|")


if __name__ == "__main__":
    main()
