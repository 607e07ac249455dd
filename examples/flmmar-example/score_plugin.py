"""Score the installed estimator beside the built-in ones, and save the figure as scorecard.png."""

import matplotlib.pyplot as plt

from flmmar import testing

card = testing.scorecard("smooth_pcr")
print(card.summary())

card.plot()
plt.savefig("scorecard.png")
