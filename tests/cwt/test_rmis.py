import pandas as pd
import pytest

from jaxband import DataError, JaxbandWarning, cwt

RELEASES = """\
record_code,tag_code_or_release_id,species,first_release_date,rearing_type,cwt_1st_mark_count,\
cwt_2nd_mark_count,non_cwt_1st_mark_count,non_cwt_2nd_mark_count,tag_loss_rate
T,040001,1,20080520,H,9000,1000,39000,1000,0.1
T,040002,1,200805,W,5000,,20,,0
N,!0108X,1,2008,H,,,700,,
"""
CATCH = """\
reporting_agency,catch_year,catch_sample_id,fishery,sample_type,number_caught,number_sampled,\
number_estimated,number_recovered_decoded,number_recovered_no_cwts,number_recovered_lost_cwts,\
number_recovered_unreadable,number_recovered_unresolved,number_recovered_not_processed,\
number_recovered_pseudotags
AAA,2010,007,10,1,1000,250,6.25,8,5,1,1,,4,1
BBB,2010,007,40,1,200,100,2,1,,,,,,
AAA,2011,007,10,1,900,300,,,,,,,,
AAA,2010,008,50,1,50,50,1,1,,,,,,
AAA,2010,009,20,1,10,30,0.33,1,,,,,,
"""
RECOVERIES = """\
reporting_agency,run_year,recovery_id,tag_status,tag_code,catch_sample_id,sample_type,\
estimated_number
AAA,2010,r1,1,040001,007,1,6.25
AAA,2010,r2,1,40001,7,1,6.25
AAA,2010,r3,1,040001,007,5,0
AAA,2010,r4,3,,007,1,
AAA,2010,r5,1,040002,007,1,6.25
BBB,2010,r1,1,040001,007,1,2
AAA,2010,r6,1,040001,008,1,1
AAA,2010,r7,1,040001,009,1,0.33
AAA,2010,r8,1,040001,,1,
"""


def write(folder, text, name="file.csv"):
    (folder / name).write_text(text)
    return folder / name


def tables(folder, version="4.1"):
    catch, recoveries = CATCH, RECOVERIES
    if version == "4.2":
        catch = catch.replace("number_estimated", "number_cwt_estimated")
        recoveries = recoveries.replace("estimated_number", "number_cwt_estimated")
    return (
        cwt.read_rmis_catch_samples(write(folder, catch)),
        cwt.read_rmis_releases(write(folder, RELEASES)),
        cwt.read_rmis_recoveries(write(folder, recoveries)),
    )


@pytest.mark.parametrize("version", ["4.1", "4.2"])
def test_three_files_give_harvest_and_name_the_rest(tmp_path, version):
    strata, cohorts, recoveries = tables(tmp_path, version)
    assert strata.loc[0, ["expansion", "agency_expansion"]].tolist() == pytest.approx([6.25, 6.25])
    assert recoveries.iloc[0].tolist() == ["AAA 2010 7", "040001", 2, 12.5, ""]
    with pytest.warns(JaxbandWarning, match="leaves out"):
        result = cwt.estimate_harvest(strata, cohorts, recoveries)
    assert result.by_stratum["stratum"].tolist() == ["AAA 2010 7", "BBB 2010 7", "AAA 2011 7"]
    assert result.by_stratum["harvest"].tolist() == pytest.approx([12.5 * 5, 2 * 5, 0])
    assert result.left_out["problem"].tolist() == [
        *("not harvest", "more inspected than caught"),
        *("wild: tagged fraction unknown", "no fish tagged"),
        *("voluntary or selective sample", "cohort left out"),
        *("stratum left out", "stratum left out", "no catch sample"),
    ]


def test_a_wild_group_counts_once_its_fraction_is_supplied(tmp_path):
    strata, cohorts, recoveries = tables(tmp_path)
    cohorts.loc[1, ["tagging_rate", "problem"]] = [0.05, ""]
    with pytest.warns(JaxbandWarning):
        result = cwt.estimate_harvest(strata, cohorts[1:], recoveries, skip_unmatched=True)
    assert result.total["harvest"] == pytest.approx(6.25 / 0.05)


def test_escapement_on_request(tmp_path):
    strata = cwt.read_rmis_catch_samples(write(tmp_path, CATCH), harvest_only=False)
    assert strata.loc[3, ["fishery", "problem"]].tolist() == ["escapement", ""]


def test_headers_in_any_style(tmp_path):
    def shout(name):
        return name.upper().replace("_", " ")

    table = pd.read_csv(write(tmp_path, RELEASES))
    loud = cwt.read_rmis_releases(table.rename(columns=shout))
    pd.testing.assert_frame_equal(loud, cwt.read_rmis_releases(table))
    with pytest.warns(JaxbandWarning):
        result = cwt.estimate_harvest(*(part.rename(columns=shout) for part in tables(tmp_path)))
    assert result.total["harvest"] == pytest.approx(72.5)


def test_split_dates_of_version_4_2(tmp_path):
    table = pd.read_csv(write(tmp_path, RELEASES))
    split = table.drop(columns="first_release_date").assign(first_release_date_year=2008)
    pd.testing.assert_frame_equal(cwt.read_rmis_releases(split), cwt.read_rmis_releases(table))
    assert cwt.read_rmis_releases(split)["release_year"].tolist() == ["2008"] * 3


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (cwt.read_rmis_releases, RELEASES.replace("040002", "40001"), "'040001'.*twice"),
        (cwt.read_rmis_releases, RELEASES.replace("040002", "4.00E+04"), "spreadsheet"),
        (cwt.read_rmis_releases, RELEASES.replace("9000,", "-9,", 1), "cwt_1st_mark_count is -9"),
        (cwt.read_rmis_releases, CATCH, "tag_code_or_release_id"),
        (cwt.read_rmis_catch_samples, CATCH + CATCH.splitlines()[1], "'AAA 2010 7'.*twice"),
        (cwt.read_rmis_recoveries, RECOVERIES.replace("r2", "r1"), "r1 appears twice"),
        (cwt.read_rmis_recoveries, RECOVERIES.replace("r4,3", "r4,1"), "tag_code is blank"),
    ],
    ids=range(7),
)
def test_damaged_files(tmp_path, reader, text, message):
    with pytest.raises(DataError, match=message):
        reader(write(tmp_path, text))


def test_real_catch_samples_match_the_agencies_expansions(cases):
    strata = cwt.read_rmis_catch_samples(cases / "rmis" / "catch_sample_chinook_2010.csv")
    both = strata.query("tags_decoded > 0").dropna(subset=["expansion", "agency_expansion"])
    agrees = (both["expansion"] - both["agency_expansion"]).abs().round(9) <= 0.01
    alaska = agrees[both["agency"] == "ADFG"]
    assert (alaska.sum(), len(alaska)) == (246, 252)
    assert agrees.sum() == 1210

    # One tag from a fully tagged cohort, through the estimator itself.
    recoveries = both[["stratum"]].assign(cohort="all", recovered=1)
    cohorts = pd.DataFrame({"cohort": ["all"], "tagging_rate": 1.0})
    with pytest.warns(JaxbandWarning):
        harvest = cwt.estimate_harvest(strata, cohorts, recoveries).by_stratum.set_index("stratum")
    usable = both[agrees & (both["problem"] == "")]
    assert len(usable) > 800
    assert harvest["harvest"][usable["stratum"]].tolist() == pytest.approx(
        usable["agency_expansion"].tolist(), abs=0.0100001
    )


def test_real_releases(cases):
    cohorts = cwt.read_rmis_releases(cases / "rmis" / "releases_chinook_adfg_brood2006.csv")
    assert len(cohorts) == 92
    first = cohorts.set_index("cohort").loc["041673"]
    assert first[["tagged", "released"]].tolist() == [10_902, 10_902 + 48_920 + 77]
    assert cohorts.query("rearing_type == 'W'")["tagging_rate"].isna().all()


def test_fisheries_are_classed_by_the_specifications_table():
    kinds = {"10": "troll", "54": "escapement", "55": "aboriginal", "56": "aboriginal"}
    kinds |= {"64": "test", "65": "dead fish survey", "88": "juvenile"}
    kinds |= {"80": "high seas", "800": "high seas", "812": "high seas"}
    samples = pd.DataFrame({"fishery": list(kinds), "catch_sample_id": list("abcdefghij")})
    samples = samples.assign(reporting_agency="ABC", catch_year=2010, sample_type=1)
    samples = samples.assign(number_caught=1000, number_sampled=200, number_recovered_decoded=10)
    for kind in ("lost_cwts", "unreadable", "unresolved", "pseudotags", "no_cwts", "not_processed"):
        samples[f"number_recovered_{kind}"] = 0
    strata = cwt.read_rmis_catch_samples(samples).set_index("fishery_code")
    assert strata["fishery"].to_dict() == kinds
    assert set(strata.index[strata["problem"] == "not harvest"]) == {"54", "65", "88"}
