"""Johnson (1974): his tables beside his own iteration and beside maximum likelihood."""

import pandas as pd

import jaxband as jb

data = jb.example("johnson_mallards")
iterated, fit = jb.classic.johnson(data), jb.Johnson().fit(data)

print("Table 3. His iteration is not the maximum of his likelihood.")
table = iterated[["parameter", "year"]].assign(
    printed=[0.48, 0.57, 0.46, 0.074, 0.058, 0.056, 0.100, 1.55, 0.38],
    printed_se=[0.094, 0.141, 0.125, 0.0094, 0.0089, 0.0106, 0.0170, None, None],
    iterated=iterated["estimate"],
    iterated_se=iterated["se"],
    maximum=fit.estimates["estimate"],
    maximum_se=fit.estimates["se"],
    least_se=jb.classic.johnson_bounds(data)["bound"] ** 0.5,
)
print(table.round(5).to_string(index=False, na_rep=""))

print("\nTable 3, direct recovery rates of adults. The last is 12 / 93.")
direct = jb.classic.direct_recovery_rates(data).query("age == 'adult'")
table = direct[["year", "estimate", "se"]].assign(
    printed=[0.066, 0.047, 0.090, 0.124], printed_se=[0.0100, 0.0115, 0.0350, 0.0350]
)
print(table.round(4).to_string(index=False))

print("\nTable 5, planning. The exact variances are well above his bounds.")
expected = pd.DataFrame(
    [
        [1, "adult", 60, 6, 3, 1],
        [2, "adult", 75, 0, 9, 4],
        [3, "adult", 50, 0, 0, 4],
        [1, "young", 175, 26, 5, 2],
        [2, "young", 200, 0, 36, 7],
        [3, "young", 150, 0, 0, 18],
    ],
    columns=["year", "age", "released", 1, 2, 3],
)
values = {"S": [0.4, 0.7], "P": [0.10, 0.12, 0.08], "H": 1.5, "D": 0.6}
planned = jb.classic.johnson_bounds(jb.read(expected), values).query("parameter == 'S'")
table = planned[["parameter", "year", "variance", "bound"]].assign(printed_bound=[0.0145, 0.0350])
print(table.round(5).to_string(index=False))
