"""From a seasonal recovery table and harvest figures to survival, harvest rates and abundance.

The data are simulated, so that the answers can be set beside the truth. For your own, replace
`made_up_study()` with two files laid out like the tables that this script prints.
"""

import numpy as np
import pandas as pd

import jaxband as jb

REPORTING, CRIPPLING = 0.4, 0.2


def made_up_study() -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Ten years of banding in spring and before the season, a harvest survey, and the truth."""
    rng = np.random.default_rng(1)
    years = np.arange(2011, 2021)
    kappa, omega, phi = (
        1 / (1 + np.exp(-rng.normal(mean, 0.25, len(years)))) for mean in (-1.6, 1.2, 1.3)
    )
    harvest_rate = kappa * (1 - CRIPPLING)
    survival = (1 - kappa[:-1]) * omega[:-1] * phi[1:]
    rows = []
    for first, year in enumerate(years):
        alive = np.cumprod([1, *survival[first:]])
        for season, released, reach in (("pre", 5000, 1), ("spring", 3000, phi[first])):
            chances = reach * alive * harvest_rate[first:] * REPORTING
            found = rng.multinomial(released, [*chances, 1 - chances.sum()])
            cells = dict(zip(years[first:], found, strict=False))
            rows.append({"year": year, "season": season, "released": released} | cells)
    birds = np.round(rng.normal(2e6, 2e5, len(years)), -3)
    surveyed = np.round(birds * harvest_rate * rng.normal(1, 0.05, len(years)))
    harvest = pd.DataFrame({"year": years, "harvest": surveyed, "se": np.round(0.05 * surveyed)})
    return pd.DataFrame(rows), harvest, birds


bands, harvest, true_abundance = made_up_study()
data = jb.read(bands)
print(data, harvest.to_string(index=False), sep="\n\n")

model = jb.CrossSeasonal(
    reporting=jb.Estimate(REPORTING, 0.02), crippling=jb.Estimate(CRIPPLING, 0.04)
)
posterior = model.sample(data, seed=1)
shown = ["parameter", "year", "estimate", "se", "lower", "upper", "status"]

print("\nSurvival S and harvest rate h. The status 'prior' says that h rests on reporting.")
rates = posterior.estimates.query("parameter in ('S', 'h')")
print(rates[shown].to_string(index=False, float_format="{:.3f}".format))
print(f"\nPosterior predictive p: {posterior.predictive_check().p_value:.2f}")

# This survey is unbiased. A real one may need a bias_factor below 1.
abundance = jb.lincoln(posterior, harvest, bias_factor=1)[shown]
abundance["truth"] = pd.Series(true_abundance)
print("\nAbundance")
print(abundance.to_string(index=False, float_format="{:,.0f}".format, na_rep=""))
