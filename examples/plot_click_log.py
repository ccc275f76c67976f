"""
From a click log to served lists
================================

A shop knows only who clicked on what. `~skrank.TraceNormRanker` learns from those pairs, is judged
on the latest clicks, and then serves lists: for everyone at night, and for a newcomer at once.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skrank import TraceNormRanker

# %%
# Each visitor favours two of eight departments, and some products sell far better than others.
rng = np.random.default_rng(0)
departments = np.array(["bikes", "books", "cameras", "games", "garden", "shoes", "tea", "tools"])
visitors = rng.integers(1500, size=25_000)
favourites = rng.choice(departments, (1500, 2))[visitors, rng.integers(2, size=len(visitors))]
browsed = np.where(rng.random(len(visitors)) < 0.8, favourites, rng.choice(departments, 25_000))
numbers = (60 * rng.random(len(visitors)) ** 2).astype(int)
products = [f"{department}-{number}" for department, number in zip(browsed, numbers, strict=True)]
log = pd.DataFrame({"visitor": visitors, "product": products})

# %%
# The last fifth of the log is the test. With ``trace_bound=0``, everyone gets the popular products.
past, future = log[:20_000], log[20_000:]
model = TraceNormRanker().fit(past)
popular = TraceNormRanker(trace_bound=0).fit(past)
print(f"NDCG@10: {model.score(future):.3f}, and {popular.score(future):.3f} for the most popular")

path = pd.DataFrame(model.path_)
for kind, trials in path[path["rank"] > 0].groupby("kind"):
    plt.semilogx(trials["rank"], 1 - trials["error"], "o-", label=kind)
plt.axhline(1 - path["error"][0], color="grey", linestyle="--", label="most popular")
plt.gca().set(xlabel="Rank", ylabel="NDCG@10 of held-out clicks")
plt.legend()
plt.show()

# %%
# Lists for every visitor, of the products that are in stock.
in_stock = rng.choice(model.items_, 400, replace=False)
lists, scores = model.recommend_many(model.users_, n=4, items=in_stock)
print(pd.DataFrame(lists, index=model.users_).head())

# %%
# A server loads the model, and places a newcomer from three clicks.
served = pickle.loads(pickle.dumps(model))
clicks = pd.DataFrame({"visitor": 9001, "product": ["tea-3", "tea-10", "garden-1"]})
print(served.add_users(clicks).recommend(9001, n=5)[0])
print(served.similar_items("bikes-0", n=5)[0])
