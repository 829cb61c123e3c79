"""Train on an svmlight file, hold out a fifth of it, and compare two solvers.

python examples/compare_solvers.py DATA
"""

import sys

from sklearn.model_selection import train_test_split

import mirrorstep as ms

if len(sys.argv) != 2:
    sys.exit(__doc__)

X, y = ms.load_svmlight(sys.argv[1])
X, X_test, y, y_test = train_test_split(X, y, test_size=0.2, random_state=0)

for solver in "dual", "smd":
    model = ms.LinearClassifier(
        alpha=1 / len(y), solver=solver, tol=0, max_iter=10, check_every=2, random_state=0
    ).fit(X, y)
    print(f"{solver}: held-out accuracy {model.score(X_test, y_test):.2%}")
    history = model.history_
    for epoch, value, gap in zip(
        history["epoch"], history["objective"], history["gap"], strict=True
    ):
        print(f"  epoch {epoch:4.1f}: the optimum lies in [{value - gap:.6f}, {value:.6f}]")
