"""river on a simulated feed: flag an injected burst, and learn from the stream's features."""

import numpy as np
from river import linear_model, metrics, preprocessing
from streamhawkes.adapters.river import EventAnomaly, EventFeatures

import streamhawkes as sh

model = sh.Model(immigration=sh.Poisson(rate=1.0), kernel=sh.ExpSum(weights=[0.6], decays=[5.0]))
times = sh.simulate(model, end=2000, seed=1)
times = np.sort(np.r_[times, 1500 + np.arange(8) * 1e-4])

# The detector is given no model, so it learns one.
detector = EventAnomaly()
for time in times:
    score = detector.score_one({"time": time})
    detector.learn_one({"time": time})
    if score > 1 - 1e-5:
        print(f"improbable event at {time:.4f}")
print("learnt a branching ratio of", round(detector.learnt_model.branching_ratio, 2))

# Will another event follow within 0.1?
classifier = EventFeatures() | preprocessing.StandardScaler() | linear_model.LogisticRegression()
quality = metrics.ROCAUC()
for time, gap in zip(times, np.diff(times), strict=False):
    sample, soon = {"time": time}, bool(gap < 0.1)
    quality.update(soon, classifier.predict_proba_one(sample))
    classifier.learn_one(sample, soon)
print(quality)
