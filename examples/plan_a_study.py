"""Plan four years of duck banding: precision, power, cost, and a check by simulation."""

import jaxband as jb

plan = jb.releases(range(2030, 2034), {"adult": 600, "young": 600})
values = {"S": [0.65, 0.65, 0.55], "P": 0.07, "H": 1.5, "D": 0.8}
scenario = jb.Scenario(jb.Johnson(), plan, values)

print(scenario.precision().round(3).to_string(index=False), end="\n\n")
print(scenario.power(jb.Johnson(S="~ 1")).dropna().to_string(), end="\n\n")

cheapest = scenario.cheapest(cv={"S": 0.12, "D": 0.1}, cost={"adult": 9, "young": 6})
print(cheapest, end="\n\n")

table = jb.study(cheapest.scenario, replicates=2000, seed=1, vary={"c_hat": [1, 1.5]})
shown = ["c_hat", "year", "truth", "bias", "rmse", "mean_se", "coverage", "coverage_mcse"]
print(table.query("parameter == 'S'")[shown].round(3).to_string(index=False))
