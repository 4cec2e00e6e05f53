"""Pollock, Tsai and Hoenig (1994): their Tables 3 to 6 beside ours."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

import jaxband as jb

data = jb.example("pollock_mallards")  # 1,693 banded in 1981, where their Table 2 has 1,893
TABLE_3 = {  # the rates held constant: log L, AIC, chi-square, P
    "": (-55.842, 133.684, 11.649, 0.2338),
    "S": (-55.899, 129.797, 11.764, 0.3817),
    "fs": (-63.272, 142.544, 25.954, 0.0109),
    "fr": (-56.863, 129.725, 13.543, 0.3308),
    "S fs": (-63.632, 139.264, 26.479, 0.0225),
    "S fr": (-57.852, 127.704, 15.516, 0.3438),
    "fs fr": (-65.128, 140.257, 29.236, 0.0150),
    "S fs fr": (-65.494, 136.989, 29.913, 0.0270),
}
fits = {name: jb.Solicited(**dict.fromkeys(name.split(), "~ 1")).fit(data) for name in TABLE_3}
best = fits["S fr"]

print("Table 3, ours (printed). Their log L includes the multinomial constant, so we add it.")
cells = np.append(data.counts, data.never_recovered)
constant = gammaln(data.released + 1).sum() - gammaln(cells + 1).sum()
lines = {}
for name, fit in fits.items():
    test = jb.goodness_of_fit(fit).tests.loc["pearson"]
    ours = (fit.loglik + constant, fit.aic - 2 * constant, test["statistic"], test["p"])
    lines[name or "none"] = [f"{a:.4f} ({b})" for a, b in zip(ours, TABLE_3[name], strict=True)]
print(
    pd.DataFrame(lines, ["log L", "AIC", "chi-square", "P"]).T.rename_axis("constant").to_string()
)

print("\nTable 4, survival. Combining the two kinds of band must give the full model's estimates.")
frame = data.to_frame()
reported = frame.query("mode == 'reported'").drop(columns="mode")
combined = frame.drop(columns="mode").groupby(["year", "released"], as_index=False).sum()
for name, fit, printed in [
    ("full model", fits[""], "0.61 (0.062)  0.65 (0.077)  0.63 (0.105)"),
    ("constant S and fr", best, "0.63 (0.030)"),
    ("reported only", jb.Brownie().fit(reported), "0.64 (0.075)  0.63 (0.084)  0.73 (0.14)"),
    ("combined", jb.Brownie().fit(combined), "0.59 (0.060)  0.66 (0.078)  0.63 (0.105)"),
]:
    survival = fit.estimates.query("parameter == 'S'")
    ours = "  ".join(f"{row.estimate:.4f} ({row.se:.4f})" for row in survival.itertuples())
    print(f"{name:18} printed {printed:42} ours {ours}")

print("\nTable 5, expected recoveries with constant S and fr.")
expected = jb.goodness_of_fit(best).residuals.dropna().sort_values("mode", kind="stable")
printed = [77.99, 48.78, 30.51, 19.08, 89.76, 56.14, 35.11, 57.05, 35.68, 58.32]
printed += [26.03, 21.17, 5.53, 5.53, 38.96, 10.18, 10.17, 10.34, 10.34, 16.90]
table = expected[["year", "recovery_year", "mode", "expected"]].assign(printed=printed)
print(table.round(2).to_string(index=False))

print("\nTable 6. Their Appendix A gives our errors, not the printed ones, for the last seven.")
rates = best.harvest(reporting=jb.Estimate(0.4601, 0.0743), retrieval=jb.Estimate(0.84, 0.0021))
table = rates[["parameter", "year", "estimate", "se"]].assign(
    printed=[0.133, 0.138, 0.125, 0.131, 0.158, 0.165, 0.149, 0.155, 0.216, 0.210, 0.226],
    printed_se=[0.020, 0.020, 0.020, 0.020, 0.028, 0.028, 0.029, 0.028, 0.038, 0.037, 0.038],
)
print(table.round(5).to_string(index=False))
