"""
Anomalous rows, and the cells to blame
======================================

Six measurements in the breast cancer table are swapped with those of other patients. Each value is
ordinary for its column, so no check of ranges finds it, but it does not fit the rest of its row.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer

from skrank import LowRankOutlierDetector
from skrank.plot import CellMapDisplay, DistanceDisplay

table = load_breast_cancer(as_frame=True).data.iloc[:, :10].rename(index="patient {}".format)
names = ["mean radius", "mean area", "mean concavity"]
for name, first, second in zip(names, (6, 30, 45), (46, 59, 98), strict=True):
    rows = table.index[[first, second]]
    table.loc[rows, name] = table.loc[rows[::-1], name].to_numpy()
    print(f"swapped: {name} of {rows[0]} and {rows[1]}")

detector = LowRankOutlierDetector(contamination=0.03).fit(table)
print(pd.DataFrame(detector.flagged_cells(table)).head(6))

# %%
# ``repair`` puts the expected values in a copy of the table.

print(detector.repair(table).loc[rows, names])

# %%
# Rows high up break the relations between the columns. Rows to the right are only extreme.

DistanceDisplay.from_estimator(detector, table)

# %%
# The cells to blame, in the rows that have the worst.

CellMapDisplay.from_estimator(detector, table, max_rows=15, threshold=4)
plt.show()
