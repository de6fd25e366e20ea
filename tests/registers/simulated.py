"""Simulated registers with a known effect.

`python -m tests.registers.simulated models/registers` writes the example's files.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

START, DAYS = pd.Timestamp("2012-01-01"), 6 * 365
MEDIAN_DAYS, SIGMA, LARGE_PACK_RATIO, SMOKER_RATIO = 45, 0.6, 1.8, 1.5


def as_dates(days):
    return START + pd.to_timedelta(np.floor(days), unit="D")


def treatment_episodes(rng, users, starts, refill=0.8):
    """Each dispensing lasts a log-normal time; the person then refills, or stops for good."""
    large, parts = rng.random(len(users)) < 0.5, []
    while len(users):
        ends = starts + MEDIAN_DAYS * LARGE_PACK_RATIO**large * rng.lognormal(0, SIGMA, len(users))
        parts.append(pd.DataFrame({"person": users, "start": starts, "end": ends, "large": large}))
        going_on = rng.random(len(users)) < refill
        users, starts, large = users[going_on], ends[going_on], large[going_on]
    return pd.concat(parts, ignore_index=True)


def first_event_days(rng, cohort, supply, rate, rate_ratio):
    """By thinning. A day's hazard follows whether the person is on the drug as that day begins."""
    most = rate * SMOKER_RATIO ** cohort["smoker"] * max(rate_ratio, 1)
    tries = cohort.loc[cohort.index.repeat(rng.poisson(most * (cohort["exit"] - cohort["entry"])))]
    tries = tries.assign(day=rng.integers(tries["entry"], tries["exit"]) + 1).reset_index(drop=True)
    covered = tries.reset_index().merge(supply, on="person").query("start <= day < end")["index"]
    chance = np.where(tries.index.isin(covered), rate_ratio, 1) / max(rate_ratio, 1)
    return cohort["person"].map(
        tries[rng.random(len(tries)) < chance].groupby("person")["day"].min()
    )


def drug_registers(people, seed, rate_ratio=3.0, yearly_rate=0.025):
    """A cohort and its dispensings. Warfarin multiplies the rate of bleeding while it lasts."""
    rng = np.random.default_rng(seed)
    entry = np.where(rng.random(people) < 0.8, 0, rng.integers(0, DAYS // 2, people))
    cohort = pd.DataFrame(
        {
            "person": np.arange(people) + 1,
            "sex": rng.choice(["F", "M"], people),
            "birth_year": rng.integers(1930, 1960, people),
            "smoker": (rng.random(people) < 0.3).astype(int),
            "entry": entry,
            "exit": np.minimum(entry + 1 + rng.exponential(4 * DAYS, people).astype(int), DAYS),
        }
    )
    users = cohort["person"][rng.random(people) < 0.7 + 0.25 * cohort["smoker"]].to_numpy()
    # Starts begin long before the register does, so that use is steady throughout it.
    supply = treatment_episodes(rng, users, rng.uniform(-DAYS, DAYS, len(users)))
    bleeding = first_event_days(rng, cohort, supply, yearly_rate / 365, rate_ratio)
    others = supply.sample(frac=0.1, random_state=rng).assign(atc="N02BE01")
    others["start"] = rng.uniform(0, DAYS, len(others))
    seen = pd.concat([supply.assign(atc="B01AA03"), others]).merge(cohort, on="person")
    seen = seen.query("entry <= start < exit + 1").sort_values(["person", "start"])
    dispensings = pd.DataFrame(
        {
            "person": seen["person"],
            "date": as_dates(seen["start"]),
            "atc": seen["atc"],
            "pack": np.where(seen["large"], "large", "small"),
        }
    )
    dates = {"entry": cohort["entry"], "exit": cohort["exit"], "bleeding": bleeding}
    return cohort.assign(**{name: as_dates(days) for name, days in dates.items()}), dispensings


def transient_registers(people, seed, rate_ratio=3.0, growth=4.0, frail_ratio=3.0, window=14):
    """A drug taken now and then, ever more often, that acts for `window` days from dispensing."""
    rng = np.random.default_rng(seed)
    days, frail = 200, rng.random(people) < 0.3
    chance = 0.01 * (1 + frail[:, None]) * growth ** (np.arange(days) / days)
    dispensed = rng.random((people, days)) < chance
    total = np.cumsum(np.pad(dispensed, ((0, 0), (window, 0))), axis=1)
    recent = total[:, window:] > total[:, :-window]
    falls = rng.random((people, days)) < 1.5e-4 * frail_ratio ** frail[:, None] * rate_ratio**recent
    fall = np.where(falls.any(axis=1), falls.argmax(axis=1), np.nan)
    cohort = pd.DataFrame({"person": range(people), "entry": START, "exit": as_dates(days - 1)})
    person, day = np.nonzero(dispensed)
    return cohort.assign(fall=as_dates(fall)), pd.DataFrame(
        {"person": person, "date": as_dates(day)}
    )


def period_registers(people, seed, rate_ratio=2.0):
    """Recurrent events. Hidden frailty triples their rate and makes treatment likelier."""
    rng = np.random.default_rng(seed)
    frail = rng.random(people) < 0.4
    start = np.where(rng.random(people) < 0.2 + 0.5 * frail, rng.integers(0, DAYS, people), np.nan)
    exit = rng.integers(DAYS // 2, DAYS, people)
    person = np.repeat(np.arange(people), rng.poisson(2e-4 * 3.0**frail * rate_ratio * exit))
    day = rng.integers(exit[person]) + 1
    happens = (day > start[person]) | (rng.random(len(person)) < 1 / rate_ratio)
    cohort = {"person": range(people), "entry": START, "exit": as_dates(exit)}
    events = {"person": person[happens], "date": as_dates(day[happens])}
    return pd.DataFrame({**cohort, "start": as_dates(start)}), pd.DataFrame(events)


def write_csv(folder, **tables):
    for name, table in tables.items():
        table.to_csv(Path(folder) / f"{name}.csv", index=False, lineterminator="\n")


def diagnosis_register(cohort, seed):
    """The cohort's bleedings, among other diagnoses that have no effect on them."""
    rng = np.random.default_rng(seed)
    bled = cohort.dropna(subset="bleeding")
    codes = rng.choice(["K25.0", "K26.4", "K92.2"], len(bled))
    bleedings = pd.DataFrame(
        {"person": bled["person"], "date": bled["bleeding"], "diagnosis": codes}
    )
    ill = cohort.sample(2000, replace=True, random_state=rng)
    days = np.floor(rng.random(len(ill)) * (ill["exit"] - ill["entry"]).dt.days)
    others = pd.DataFrame(
        {"person": ill["person"], "date": ill["entry"] + pd.to_timedelta(days, "D")}
    )
    others["diagnosis"] = rng.choice(["E10.9", "E11.9", "I10", "I50.1", "K25.7"], len(ill))
    return pd.concat([bleedings, others]).sort_values(["person", "date", "diagnosis"])


def example_registers():
    cohort, dispensings = drug_registers(3500, seed=1)
    diagnoses = diagnosis_register(cohort, seed=1)
    return {"cohort": cohort, "dispensings": dispensings, "diagnoses": diagnoses}


if __name__ == "__main__":
    write_csv(sys.argv[1], **example_registers())
