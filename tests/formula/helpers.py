"""The made-up tables that R was run on, and short ways to reach a design or a fit."""

from pathlib import Path

import pandas as pd

import mrci
from mrci.formula import Formula, Namespace, read_table

R_FOLDER = Path(__file__).parent / "r"
TRAIN = pd.read_csv(R_FOLDER / "train.csv")
NEW = pd.read_csv(R_FOLDER / "new.csv")


def parse(text, **variables):
    return Formula(text, "The formula", Namespace(variables))


def terms(text, data=TRAIN, **variables):
    table = read_table(data)
    return parse(text, **variables).terms(table, lambda: table.names)


def learn(text, data=TRAIN, **variables):
    table = read_table(data)
    return terms(text, table, **variables).learn(table)


def values(text, data=TRAIN, **variables):
    return learn(text, data, **variables)[1].values


def names(text, data=TRAIN, **variables):
    return list(learn(text, data, **variables)[0].names)


def least_squares(text, data):
    """The complete-case fit, which is what R's lm gives."""
    return mrci.regress(text, data, propensity=[], outcome=[], se=None)
