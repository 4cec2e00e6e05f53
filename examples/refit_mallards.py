"""Refit 10,000 simulated copies of Johnson's mallard study, to check its standard errors."""

import numpy as np

import jaxband as jb

data = jb.example("johnson_mallards")
model = jb.Johnson()
fit = model.fit(data)

counts = jb.Scenario(model, data, fit).simulate(10_000, seed=1)
batch = model.fit_batch(data, counts)

table = fit.estimates[["parameter", "year", "estimate", "se"]].assign(
    spread=np.nanstd(batch.estimate, axis=0, ddof=1),
    mean_se=np.nanmean(batch.se, axis=0),
    at_boundary=(batch.status == "boundary").mean(axis=0),
)
print(batch)
print(table.to_string(index=False, float_format="{:.4f}".format))
