"""Brownie et al. (1985), chapter 7: banding twice a year. The book's tables beside ours."""

import jaxband as jb

data = jb.example("brownie_twice_yearly")
fits = {"H7": jb.TwiceYearly().fit(data), "H8": jb.TwiceYearly(f="~ new * time").fit(data)}
ESTIMATES = {  # h, n and then f, in the order of our rows; and their errors
    "H7": (
        ".7133 .7806 .7894 .7270 .8880 .8305 .7823 .8622 .1145 .0933 .0795 .1074 .0840",
        ".1091 .1218 .1119 .1521 .1237 .1256 .1143 .1866 .0136 .0104 .0092 .0129 .0124",
    ),
    "H8": (
        ".6945 .7632 .7702 .6922 .9296 .8529 .8056 .1145 .0878 .0960 .0757 .0820 .1004 .1100 .0840",
        ".1063 .1296 .1253 .1833 .1666 .1601 .1985 .0136 .0183 .0132 .0148 .0123 .0249 .0156 .0124",
    ),
}
COVARIANCES = {  # two rows, with j for i + 1; the first i; and the printed values times 1e6
    "H7": [
        ("f({i})", "h({i})", 1, [-148, 244, 350, 772]),
        ("h({i})", "n({i})", 1, [-7644, -9007, -5224, -15687]),
        ("f({j})", "n({i})", 1, [-609, -593, -1083, -1580]),
        ("h({j})", "n({i})", 1, [-5092, -5893, -7328]),
    ],
    "H8": [
        ("f({i}, new)", "f({i}, not new)", 2, [-17, -12, -28]),
        ("f({i}, new)", "h({i})", 1, [-145, -147, -126, -190]),
        ("f({j}, new)", "n({i})", 1, [178, 125, 212]),
        ("f({i}, not new)", "h({i})", 2, [1002, 1049, 3136]),
        ("f({j}, not new)", "n({i})", 1, [-1220, -1162, -3649]),
        ("h({i})", "n({i})", 1, [-7286, -9044, -5248]),
        ("h({j})", "n({i})", 1, [-10606, -11824, -25160]),
    ],
}

for name, first, second in [("H7", "7.4", "7.5"), ("H8", "7.7", "7.8")]:
    adjusted = jb.classic.twice_yearly(data, name, adjusted=True)
    maximum = fits[name].estimates.query("parameter != 'S' and status == 'ok'")
    ours = adjusted[: len(maximum)]
    table = ours.drop(columns=["age", "lower", "upper", "status"]).assign(
        printed=ESTIMATES[name][0].split(),
        printed_se=ESTIMATES[name][1].split(),
        maximum=maximum["estimate"].to_numpy(),
    )
    print(f"Table {first}, model {name}: bias-adjusted, and the maximum of the likelihood")
    print(table.round(5).to_string(index=False))
    print(f"\nTable {second}, covariances times 1e6: ours (printed)")
    covariance = 1e6 * adjusted.covariance
    for one, other, start, printed in COVARIANCES[name]:
        pairs = [
            f"{covariance.loc[one.format(i=i, j=i + 1), other.format(i=i)]:.0f} ({x})"
            for i, x in enumerate(printed, start)
        ]
        label = f"{one} with {other}".format(i="i", j="i+1")
        print(f"  {label:30}", "  ".join(pairs))
    test = jb.goodness_of_fit(fits[name]).tests.loc["pearson"]
    print(f"\nGoodness of fit: chi-square {test['statistic']:.4f} on {test['df']:.0f} df\n")

print("Table 7.7 misprints h(1), n(1) and the error of n(2), and Table 7.8 carries that on.")
print("The book's formula for f(i+1, not new) with n(i) also lacks a term.\n")
print("Table 7.9. Printed: 0.12, 0.10 and 0.10; in all 0.32 on 3 df.")
print(jb.classic.contingency_test(data))
print("\nLikelihood ratio:", jb.likelihood_ratio(*fits.values()))
