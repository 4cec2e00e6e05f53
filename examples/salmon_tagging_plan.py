"""Plan a coded-wire-tag programme, following Bernard, Marshall and Clark (1998)."""

import pandas as pd

from jaxband import cwt

past = cwt.Plan(*cwt.ketchikan())
whitman = past.select(cohorts="Whitman Lake").update(released=200_000, cost_per_tag=0.20)


def more_sport_sampling(plan):
    """Double the sport sampling, which also cuts the CV of its catch by a third."""
    return plan.adjust(sampling={"sport": 2}, catch_cv={"sport": 2 / 3})


print("Risk of missing some harvest of five-year-olds (Table 3)")
poor = whitman.adjust(survival=0.5)
for name, plan, tagged in [
    ("as in the past", whitman, 100_000),
    ("as in the past", whitman, 50_000),
    ("half the survival", poor, 100_000),
    ("half the survival", poor, 150_000),
    ("half the survival, sport sampling doubled", more_sport_sampling(poor), 100_000),
    ("sport sampling doubled", more_sport_sampling(whitman), 12_000),
]:
    risk = cwt.risk(plan.update(tagged=tagged), strata="age 5")["risk"][0]
    print(f"  {risk:.4f} with {tagged:>7,} tags, {name}")
needed = cwt.tags_for_risk(poor, 0.05, strata="age 5").iloc[0]
print(f"  At half the survival, a risk of 5% takes {needed['tagged']:,.0f} tags")

print("\nExpected harvest, with $20,000 of tags (Table 4)")
hatchery = more_sport_sampling(poor).update(tagging_cost=20_000)
expected = cwt.expected_harvest(hatchery)
print(expected.by_stratum[["stratum", "harvest", "variance"]].round(1).to_string(index=False))
print(expected)

print("\nThe same cohort if it were wild, with nine person-months to tag it")
wild = hatchery.update(effort_cost=3, catchability=0.02, tagging_cost=9)
print(f"Tagging rate {wild.cohorts['tagging_rate'][0]:.4f}")
print(cwt.expected_harvest(wild))

both = more_sport_sampling(past.adjust(survival=0.5))
both = both.update(released={"Whitman Lake": 200_000, "Neets Bay": 1_000_000})
for first, second in [(0.10, 0.10), (0.20, 0.10), (0.10, 0.20)]:
    print(f"\nBest tagging rates at ${first:.2f} and ${second:.2f} a tag (Table 5)")
    priced = both.update(cost_per_tag={"Whitman Lake": first, "Neets Bay": second})
    print(cwt.optimise(priced, "tagging", budget=20_000, strata="age 5"))

print("\nBest sampling rates for seven technicians (Table 6)")
fisheries = cwt.Plan(
    pd.DataFrame(
        {
            "stratum": ["troll", "sport"],
            "full_cost": [17, 21],
            "cost_exponent": [1.5, 1.4],
            "catch_cv": [0, 0.0098**0.5],
        }
    ),
    pd.DataFrame({"cohort": ["age 5", "age 6"], "tagging_rate": [0.45, 0.20]}),
    pd.DataFrame(
        {
            "stratum": ["troll", "sport", "troll", "sport"],
            "cohort": ["age 5", "age 5", "age 6", "age 6"],
            "harvest": [206, 171, 22, 26],
        }
    ),
)
print(cwt.optimise(fisheries, "sampling", budget=7))

print("\nAdults to inspect for a CV of 0.2 in the wild cohort's inverse tagged fraction (Fig. 2)")
print(cwt.field_sample_size(0.06, cv=0.2).round(4).to_string(index=False))

print("\nThe plan of Table 4, simulated")
print(cwt.simulate(hatchery, strata="age 5", seed=1))
