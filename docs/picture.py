"""Draws `questions.png` from the README's example. Run it in the repository's root."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import cfpjax as cfp

found = {}
exec(re.search(r"```python\n(.*?)```", Path("README.md").read_text(), re.DOTALL)[1], found)
figure, axes = plt.subplots(1, 4, figsize=(11, 2.4), layout="constrained")
titles = {"point": "solve", "nearest": "project", "best": "minimize", "many": "sample"}
for ax, (name, title) in zip(axes, titles.items(), strict=True):
    cfp.plot.region(found["constraints"], window=((-1.2, 1.8), (-1.15, 1.15)), ax=ax)
    x = found[name].x
    if name == "many":
        ax.plot(*x[0].T, ".", color="C0", markersize=2)
    else:
        ax.annotate("", x, found["start"], arrowprops={"arrowstyle": "->", "shrinkB": 5})
        ax.plot(*found["start"], "o", color="0.3")
        ax.plot(*x, "*", color="C3", markersize=13)
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig("docs/questions.png", dpi=100)
